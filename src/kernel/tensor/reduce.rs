//! Reductions along rows, in stages. Burn may give a whole row to one GPU unit, and the software
//! Vulkan driver silently ends a unit's loops after about 65,000 iterations.

use burn::tensor::{Bool, DType, FloatDType, Tensor};

const STAGE: usize = 4096;

/// `[rows, n]` to `[rows, 1]`.
pub(super) fn max(values: Tensor<2>) -> Tensor<2> {
    staged(values, f32::MIN, |values| values.max_dim(1))
}

/// `[rows, n]` to `[rows, 1]`.
pub(super) fn sum(values: Tensor<2>) -> Tensor<2> {
    staged(values, 0.0, |values| values.sum_dim(1))
}

/// `[rows, n]` to `[rows, 1]`.
pub(super) fn count(flags: Tensor<2, Bool>) -> Tensor<2> {
    sum(flags.cast(FloatDType::F32))
}

/// `[rows, n]` to `[rows, 1]`.
pub(super) fn any(flags: Tensor<2, Bool>) -> Tensor<2, Bool> {
    count(flags).greater_elem(0.0)
}

/// Lengthens the rows with `filler` to a multiple of `block`.
pub(super) fn padded(values: Tensor<2>, block: usize, filler: f32) -> Tensor<2> {
    let [rows, length] = values.dims();
    match length.next_multiple_of(block) - length {
        0 => values,
        more => {
            let filler = Tensor::full([rows, more], filler, (&values.device(), DType::F32));
            Tensor::cat(vec![values, filler], 1)
        }
    }
}

fn staged(mut values: Tensor<2>, neutral: f32, reduce: fn(Tensor<2>) -> Tensor<2>) -> Tensor<2> {
    while let [rows, length] = values.dims()
        && length > STAGE
    {
        let blocks = length.div_ceil(STAGE);
        let split = padded(values, STAGE, neutral).reshape([rows * blocks, STAGE]);
        values = reduce(split).reshape([rows, blocks]);
    }
    reduce(values)
}
