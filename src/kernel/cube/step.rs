//! The launches of one step.

use burn::tensor::{DType, Int, Tensor};
use burn_cubecl::{
    kernel::{into_contiguous, untile},
    tensor::CubeTensor,
};
use cubecl::client::Client;

use super::{
    launch::Kernel,
    layout::place_of_step,
    level::UNITS,
    rows::PART,
    scalars::{Rows, Selection, Step},
    sort::MAX_WIDTH,
};
use crate::kernel::{Arrays, plan::Plan};

/// A query with more candidates than this has them selected in two launches.
const ONE_WORKGROUP: usize = 4096;
/// A shorter row is read sooner than another kernel is launched.
const LONG_ROW: usize = 16_384;
/// Long rows are split until there are this many workgroups, a few for each multiprocessor.
const BUSY: usize = 512;
/// The most parts of all rows together.
pub(super) const MOST_PARTS: usize = 2 * BUSY;

/// Whether the kernels cover a step with this plan. Past these sizes shared memory or a grid
/// overflows, or a thread's loops grow longer than the software Vulkan driver runs.
pub(super) fn covers(plan: &Plan) -> bool {
    plan.width <= MAX_WIDTH
        && plan.batch.max(plan.beams) <= u16::MAX.into()
        && plan.slots <= 1 << 18
}

/// Likewise for logits of this shape.
pub(super) fn covers_logits([rows, columns]: [usize; 2]) -> bool {
    columns <= 1 << 22 && extent([rows, columns], columns).is_some()
}

/// The elements from the first logit to the last, unless they pass a 32-bit address.
fn extent([rows, columns]: [usize; 2], row_stride: usize) -> Option<usize> {
    let extent = (rows - 1).checked_mul(row_stride)?.checked_add(columns)?;
    (extent <= i32::MAX as usize).then_some(extent)
}

/// The candidates in a chunk, and the chunks in a query. A workgroup of the first launch and the
/// one of the second then have about the same work.
pub(super) fn chunking(candidates: usize, width: usize) -> (usize, usize) {
    let chunk = (candidates * width).isqrt().max(ONE_WORKGROUP);
    (chunk, candidates.div_ceil(chunk))
}

/// What a step reads. An absent array has `stand_in` in its place, which is never read.
pub(super) struct Buffers {
    pub work: CubeTensor,
    pub stand_in: CubeTensor,
    pub starts: CubeTensor,
    pub kinds: CubeTensor,
    /// The [`edges`](super::level::Level) for scoring, and those for selection.
    pub edges: [CubeTensor; 2],
    pub filters: CubeTensor,
    pub boosts: CubeTensor,
    pub logits: Option<CubeTensor>,
}

impl Buffers {
    /// The arrays from `starts` to `boosts`, in that order.
    pub fn of_level(arrays: Arrays<'_>) -> [Option<&Tensor<1, Int>>; 6] {
        let level = arrays.level;
        let edges = match &level.dense {
            Some(dense) => [&dense.bits, &dense.next],
            None => [&level.tokens.words; 2],
        };
        let [starts, kinds] = [&level.starts.words, &level.kinds.words];
        let (filters, boosts) = (arrays.filters.first(), arrays.boosts.first());
        [Some(starts), Some(kinds), Some(edges[0]), Some(edges[1]), filters, boosts]
            .map(|words| words.map(|words| &words.tensor))
    }
}

/// The most work that a step's launches must have workgroups for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Extent {
    pub level: usize,
    pub queries: usize,
    pub rows: usize,
    pub slots: usize,
    /// Over all queries.
    pub chunks: usize,
    /// Whether a query may have several chunks.
    pub has_chunks: bool,
    pub may_read_whole_rows: bool,
    /// The type of the search's logits. A step without any then needs no kernel of its own.
    pub float: DType,
}

impl Extent {
    /// That of one step.
    pub fn of(level: usize, step: &Step, float: DType) -> Self {
        Self {
            level,
            queries: step.batch as usize,
            rows: (step.batch * step.beams) as usize,
            slots: step.slots as usize,
            chunks: (step.batch * step.chunks) as usize,
            has_chunks: step.chunks > 1,
            may_read_whole_rows: step.reads_whole_rows == 1,
            float,
        }
    }

    /// That of every step with up to `rows` rows of f32 logits, whatever its queries and settings.
    #[cfg(feature = "checkpoints")]
    pub fn of_any(level: usize, rows: usize, slots: usize) -> Self {
        Self {
            level,
            queries: rows,
            rows,
            slots,
            chunks: rows * slots.div_ceil(ONE_WORKGROUP),
            has_chunks: rows * slots > ONE_WORKGROUP,
            may_read_whole_rows: true,
            float: DType::F32,
        }
    }
}

pub(super) fn run(client: &Client, extent: Extent, buffers: &Buffers, outbox: &CubeTensor) {
    score(client, extent, buffers);

    let Buffers { work, starts, edges, kinds, .. } = buffers;
    let select = |reads_pairs, workgroups| {
        let selection = Selection { step: place_of_step(extent.level), reads_pairs };
        Kernel::SelectBeams(selection, [work, starts, &edges[1], kinds, outbox])
            .launch(client, workgroups);
    };
    select(0, extent.chunks);
    if extent.has_chunks {
        select(1, extent.queries);
    }
}

fn score(client: &Client, extent: Extent, buffers: &Buffers) {
    let Buffers { work, stand_in, starts, edges, filters, boosts, .. } = buffers;
    let mut rows = Rows { step: place_of_step(extent.level), columns: 0, stride: 0, parts: 1 };
    let mut logits = stand_in.clone();
    logits.dtype = extent.float;
    if let Some(given) = &buffers.logits {
        let columns = given.meta.shape()[1];
        (logits, rows.stride) = with_whole_rows(given.clone());
        if extent.may_read_whole_rows {
            (rows.columns, rows.parts) = (columns as u32, parts(extent.rows, columns) as u32);
        }
    }
    // WGPU refuses a buffer that is smaller than one of its elements.
    let quads = if logits.handle.size_in_used() >= 16 { &logits } else { stand_in };

    let parts = rows.parts as usize;
    if parts > 1 {
        Kernel::SumParts(rows, [work, &logits, quads]).launch(client, extent.rows * parts);
    }
    let shares = extent.slots.div_ceil(PART as usize).min(parts);
    Kernel::ScoreRows(rows, [work, starts, &edges[0], filters, boosts, &logits, quads])
        .launch(client, extent.rows * shares);
}

/// The workgroups that share a row.
fn parts(rows: usize, columns: usize) -> usize {
    if columns < LONG_ROW {
        return 1;
    }
    (columns / PART as usize).min(BUSY.div_ceil(rows)).min(UNITS as usize)
}

/// The logits, and the distance between their rows. They are copied only if a row is in pieces, or
/// if the rows lie too far apart for a 32-bit address.
fn with_whole_rows(logits: CubeTensor) -> (CubeTensor, u32) {
    let mut logits = untile(logits);
    let shape @ [rows, columns] = logits.meta.shape().dims();
    let mut stride = if rows > 1 { logits.meta.strides()[0] } else { 0 };
    if logits.meta.strides()[1] != 1 || extent(shape, stride).is_none() {
        (logits, stride) = (into_contiguous(logits), columns);
    }
    // A view's buffer may go on for longer than its length can be told in 32 bits.
    let used = ((rows - 1) * stride + columns) * logits.dtype.size();
    let spare = logits.handle.size_in_used() - used as u64;
    logits.handle = logits.handle.clone().offset_end(spare);
    (logits, stride as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_too_far_apart_for_a_32_bit_address_have_no_extent() {
        // The last position of each of 2,048 tokens, with a vocabulary of 150,000.
        let stride = 2048 * 150_000;
        assert_eq!(extent([7, 150_000], stride), Some(6 * stride + 150_000));
        assert_eq!(extent([8, 150_000], stride), None);
        assert_eq!(extent([3, 1], usize::MAX), None);
        assert!(covers_logits([8, 150_000]) && !covers_logits([15_000, 150_000]));
    }

    #[test]
    fn few_long_rows_are_split_and_their_parts_fit_the_workspace() {
        assert_eq!([parts(2, 150_000), parts(140, 150_000), parts(2, 2048)], [73, 4, 1]);
        for rows in 1..2000 {
            let parts = parts(rows, 1 << 22);
            assert!(parts == 1 || (rows * parts <= MOST_PARTS && parts <= UNITS as usize));
        }
    }
}
