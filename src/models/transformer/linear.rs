//! The linear layer.

use burn::tensor::{IndexingUpdateOp, Tensor};

use crate::models::tensors::{indices, zeros};

#[derive(Clone)]
pub(crate) struct Linear {
    /// `[outputs, inputs]`, as in the checkpoint.
    pub weight: Tensor<2>,
    pub bias: Option<Tensor<1>>,
}

impl Linear {
    pub fn outputs(&self) -> usize {
        self.weight.dims()[0]
    }

    pub fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        let [result] = Self::forward_each([self], x);
        result
    }

    /// Several layers on one input, which the CPU kernel then packs only once.
    pub fn forward_each<const N: usize>(layers: [&Self; N], x: Tensor<2>) -> [Tensor<2>; N] {
        let rows = x.dims()[0];
        Self::forward_at(layers, x, &Vec::from_iter(0..rows), rows)
    }

    /// The results as the rows `at` (in order) of `height`. The other rows are zero.
    pub fn forward_at<const N: usize>(
        layers: [&Self; N],
        x: Tensor<2>,
        at: &[usize],
        height: usize,
    ) -> [Tensor<2>; N] {
        #[cfg(feature = "flex")]
        if let Some(results) = super::cpu::linear(layers, &x, at, height) {
            return results;
        }
        layers.map(|layer| {
            let mut result = x.clone().matmul(layer.weight.clone().transpose());
            if let Some(bias) = &layer.bias {
                result = result + bias.clone().unsqueeze();
            }
            spread(result, 0, at, height)
        })
    }

    /// The layer that computes only these outputs.
    pub fn select(&self, outputs: &[usize]) -> Self {
        let weight = self.weight.clone();
        let outputs = indices(outputs.iter().copied(), &weight.device());
        let bias = self.bias.as_ref().map(|bias| bias.clone().select(0, outputs.clone()));
        Self { weight: weight.select(0, outputs), bias }
    }
}

/// Makes dimension `dim` as long as `size`, with `values` at the sorted places `at`, and zeros.
pub(super) fn spread(values: Tensor<2>, dim: usize, at: &[usize], size: usize) -> Tensor<2> {
    if at.len() == size {
        return values;
    }
    let (mut shape, device) = (values.dims(), values.device());
    shape[dim] = size;
    let at = indices(at.iter().copied(), &device);
    zeros(shape, &device).select_assign(dim, at, values, IndexingUpdateOp::Add)
}
