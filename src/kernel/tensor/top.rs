//! The exact best `k` of each row, with ties to the lower column.
//!
//! Burn's `topk` and `sort` do not say how they break ties, and on a GPU they copy to the host or
//! scan a row with one unit. Here the best `k` values lie in the `k` blocks with the best maxima,
//! which is the same problem on a shorter row. What is left is few enough to compare in pairs.

use burn::tensor::{DType, IndexingUpdateOp, Int, IntDType, Tensor};

use super::reduce::padded;
use crate::{device::tensors::columns, kernel::plan::NO_SCORE};

/// The most comparisons in one tensor.
const TILE: usize = 1 << 23;

pub(super) struct Best {
    /// `[batch, k]`, best first.
    pub values: Tensor<2>,
    /// `[batch, k]`: the column of each.
    pub numbers: Tensor<2, Int>,
}

/// `values` is `[batch, n]`, with `n` at least `k`.
pub(super) fn top(values: Tensor<2>, k: usize) -> Best {
    let (shape @ [batch, length], device) = (values.dims(), values.device());
    let block = (256 / k).clamp(if k > 128 { 2 } else { 4 }, 64);
    if length <= k * block {
        return by_pairs(Best { values, numbers: columns(shape, &device) }, k);
    }
    let (values, blocks) = (padded(values, block, NO_SCORE), length.div_ceil(block));
    let maxima = values.clone().reshape([batch * blocks, block]).max_dim(1);
    let firsts = top(maxima.reshape([batch, blocks]), k).numbers.mul_scalar(block as i32);
    // Burn's fusion misreads a gathered column that is left to broadcast, so it is expanded.
    let firsts = firsts.reshape([batch * k, 1]).expand([batch * k, block]);
    let numbers = (firsts + columns([batch * k, block], &device)).reshape([batch, k * block]);
    by_pairs(Best { values: values.gather(1, numbers.clone()), numbers }, k)
}

/// A candidate's place is the number of candidates that come before it.
fn by_pairs(Best { values, numbers }: Best, k: usize) -> Best {
    let (shape @ [batch, length], device) = (values.dims(), values.device());
    let tile = (TILE / (batch * length)).clamp(1, length);
    let places = (0..length).step_by(tile).map(|first| {
        let shape @ [_, tile, _] = [batch, tile.min(length - first), length];
        let value = values.clone().narrow(1, first, tile).unsqueeze_dim::<3>(2).expand(shape);
        let number = numbers.clone().narrow(1, first, tile).unsqueeze_dim::<3>(2).expand(shape);
        let rival = values.clone().unsqueeze_dim::<3>(1).expand(shape);
        let earlier = numbers.clone().unsqueeze_dim::<3>(1).expand(shape).lower(number);
        let tied = rival.clone().equal(value.clone()).bool_and(earlier);
        rival.greater(value).bool_or(tied).cast(IntDType::I32).sum_dim(2).reshape([batch, tile])
    });
    let places = Tensor::cat(places.collect(), 1);

    let rows = columns([length, batch], &device).transpose();
    let order = Tensor::<2, Int>::zeros(shape, (&device, DType::I32))
        .scatter_nd(
            Tensor::stack::<3>(vec![rows, places], 2),
            columns(shape, &device),
            IndexingUpdateOp::Assign,
        )
        .narrow(1, 0, k);
    Best { values: values.gather(1, order.clone()), numbers: numbers.gather(1, order) }
}
