//! How much of a GPU's memory a model takes beside its weights, which decides the size of a batch.

use super::{
    cache::SlotShape,
    program::{Place, Program},
};
use crate::{
    kernel::cube::{Stream, bucket},
    models::transformer::Network,
};

/// A call is at full speed long before this.
const MOST_ROWS: usize = 4096;
const MOST_SLOTS: usize = 1 << 19;
/// The slots are enough for so many prompts of the default limit, and so many levels of full calls.
const MOST_QUERIES: usize = 256;
const LEVELS: usize = 32;

/// Each takes up to one part in so many of the free memory. The rest is left for indexes, filters,
/// the search's workspace and other models.
const CACHE_SHARE: usize = 4;
/// The cache may grow to this share, since the old one is still there while it is copied.
const GROWN_CACHE_SHARE: usize = 2;
const LOGITS_SHARE: usize = 8;
const ACTIVATIONS_SHARE: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(super) struct Sizes {
    /// The rows in a call of the encoder or the decoder. It is a power of two.
    pub rows: usize,
    /// The rows of logits, and so the beams of a batch. It is a power of two, and at most `rows`.
    pub outputs: usize,
    /// The tokens in the cache.
    pub slots: usize,
    /// The tokens that it may grow to.
    pub most_slots: usize,
}

impl Sizes {
    pub fn for_device(
        network: &Network,
        program: &Program,
        shape: SlotShape,
        stream: &Stream,
    ) -> Self {
        let (free, limit) = (stream.free_bytes(), stream.buffer_limit());
        let bytes = |place| program.width_of(place) * size_of::<f32>();
        let fitting = |rows: usize| bucket(1 << rows.clamp(1, MOST_ROWS).ilog2());

        let places =
            [Place::Residual, Place::Normed, Place::Projected, Place::Queries, Place::Mixed];
        let row_bytes: usize = places.map(bytes).iter().sum();
        let widest = places.map(bytes).into_iter().fold(1, usize::max);
        let mut rows = fitting((free / ACTIVATIONS_SHARE / row_bytes).min(limit / widest));
        if network.encoder.is_some() {
            // An encoder takes a whole prompt at once.
            rows = rows.max(bucket(network.limits.most_tokens));
        }
        let outputs = fitting((free / LOGITS_SHARE).min(limit) / bytes(Place::Logits)).min(rows);

        let tokens = network.limits.default_tokens;
        let useful = MOST_SLOTS.min(MOST_QUERIES * tokens + LEVELS * outputs);
        let slots =
            (free / CACHE_SHARE / shape.bytes()).min(useful).max(Self::slots_for(tokens + outputs));
        let most_slots = (free / GROWN_CACHE_SHARE / shape.bytes()).max(slots);
        let [slots, most_slots] = [slots, most_slots].map(|it| it.min(shape.most_slots(stream)));
        Self { rows, outputs, slots, most_slots }
    }

    /// The slots that the prefix cache may keep between searches.
    pub fn kept_slots(self) -> usize {
        self.slots / 4
    }

    /// The slots that a search can always have.
    pub fn search_slots(self) -> usize {
        self.slots - self.kept_slots()
    }

    /// The size of a pool in which a search can have `tokens`.
    pub fn slots_for(tokens: usize) -> usize {
        tokens.div_ceil(3) * 4
    }
}
