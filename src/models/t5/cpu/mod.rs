//! A faster product on Flex.

mod product;

use burn::tensor::Tensor;
use burn_flex::{Flex, FlexTensor};

use crate::models::tensors::floats;

/// So few weights that even an unoptimised product is quick.
const SMALL: usize = 1 << 12;

/// `x * transpose(weights)`, as the rows `at` (in order) of `height`. The other rows are zero.
/// `None` on another backend, and in training.
pub(super) fn product(
    x: &Tensor<2>,
    weights: &Tensor<2>,
    at: &[usize],
    height: usize,
) -> Option<Tensor<2>> {
    let ([outputs, width], device) = (weights.dims(), x.device());
    // A debug build can optimise Flex's own product, as this crate's profile does, but not this one.
    if cfg!(debug_assertions) && outputs * width > SMALL {
        return None;
    }
    let (x, weights) = (in_rows(x)?, in_rows(weights)?);
    let (mut result, mut at) = (vec![0.0; height * outputs], at.iter().copied().peekable());
    let rows = result.chunks_mut(outputs).enumerate();
    let mut rows: Vec<_> = rows.filter_map(|(i, row)| at.next_if_eq(&i).map(|_| row)).collect();
    product::multiply(x.as_slice()?, weights.as_slice()?, width, &mut rows);
    Some(floats(result, [height, outputs], &device))
}

fn in_rows(tensor: &Tensor<2>) -> Option<FlexTensor> {
    if tensor.device().is_autodiff() {
        return None;
    }
    Some(tensor.clone().try_into_primitive::<Flex>().ok()?.to_contiguous())
}
