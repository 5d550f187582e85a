//! The numbers that describe one step, and the conventions that its implementations share.

pub(crate) use crate::device::NO_SCORE;
use crate::index::packed::Packing;

/// The lowest score. Sums saturate here, so that a very unlikely beam stays alive.
pub(crate) const FLOOR: f32 = f32::MIN.next_up();

/// The bits of a query's status after a step.
pub(crate) mod status {
    /// The step read NaN or +inf. The query has no beams from here on.
    pub const FAILED: i32 = 1;
    /// A beam is still alive.
    pub const LIVE: i32 = 2;
    /// A live beam has a choice of token somewhere below it.
    pub const CHOICE: i32 = 4;
}

/// The `rules` tensor: [`FIELDS`](rule::FIELDS) numbers per query, then the lists that they name.
pub(crate) mod rule {
    /// Which of the step's filters the query uses, or [`NONE`].
    pub const FILTER: usize = 0;
    /// Where the query's excluded edges, ascending, start in this tensor.
    pub const EXCLUDED_START: usize = 1;
    pub const EXCLUDED_END: usize = 2;
    /// The one edge that the query's prefix allows, or [`NONE`].
    pub const FORCED: usize = 3;
    /// 31 bits that seed the sampling noise.
    pub const NOISE: usize = 4;
    /// 1 if an ID that ends at an inner node may yet be refused, and so cannot stop the search.
    pub const DOUBT: usize = 5;
    /// Where the edges that lead to the query's boosted or allowed items, ascending, start in this
    /// tensor. After their end comes the best boost below each, as the bits of an `f32`. That is
    /// [`NO_SCORE`](super::NO_SCORE) where the exclusions leave nothing.
    pub const LISTED_START: usize = 6;
    pub const LISTED_END: usize = 7;
    /// 1 if no other edge may be taken.
    pub const ONLY_LISTED: usize = 8;
    /// Which of the step's `boosts` has the edges that are not listed, or [`NONE`] if they have 0.
    pub const BOOSTS: usize = 9;
    pub const FIELDS: usize = 10;

    /// -1 in a tensor.
    pub const NONE: u32 = u32::MAX;
}

/// What a child's probability is relative to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Norm {
    /// The model's whole row.
    #[default]
    Row,
    /// The node's children in the index.
    Children,
    /// The children that the filter and exclusions leave. Selection is by perturbed score.
    Sample,
}

/// How a search over IDs of mixed length tells that a beam is hopeless: `hits` of its query's hits,
/// each times the `hit_scale` of its own step, are at least the beam times `bound_scale`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stop {
    pub hits: usize,
    pub hit_scale: f32,
    pub bound_scale: f32,
}

/// A step has `batch * beams` rows, and each row has `slots` places for a child. In a sparse level
/// slot `j` is the row's `j`-th child, and in a dense one it is code `j`. So `beam * slots + j`
/// orders a query's candidates by the rule for ties.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Plan {
    pub batch: usize,
    /// Beams per query before the step.
    pub beams: usize,
    /// Beams per query after it.
    pub width: usize,
    pub slots: usize,
    /// Cells per row of a dense level, and 0 for a sparse one.
    pub stride: u32,
    pub first_parent: u32,
    pub first_node: u32,
    pub starts: Packing,
    pub tokens: Packing,
    pub kinds: Packing,
    /// Added to a code to get the model's token, unless there is a table.
    pub offset: u32,
    /// The length of one filter.
    pub filter_words: usize,
    /// The most excluded edges that one query has.
    pub most_excluded: usize,
    /// The most listed edges that one query has.
    pub most_listed: usize,
    /// The length of one of `boosts`.
    pub boost_words: usize,
    /// Whether a query has boosts. Selection is then by score plus the best boost below.
    pub is_boosted: bool,
    pub norm: Norm,
    /// One over the temperature.
    pub sharpness: f32,
    pub stop: Option<Stop>,
}

impl Plan {
    /// Whether candidates are ranked by something other than their scores.
    pub fn has_keys(&self) -> bool {
        self.norm == Norm::Sample || self.is_boosted
    }

    #[cfg(any(feature = "flex", feature = "ndarray"))]
    pub fn is_dense(&self) -> bool {
        self.stride > 0
    }
}
