//! T5's layers. They work on `[rows, width]`, a row per token, without padding.

use burn::{
    module::{Module, Param},
    tensor::{IndexingUpdateOp, Tensor, activation},
};

use super::{
    attention::indices,
    config::{Activation, Config},
};
use crate::models::tensors::zeros;

#[derive(Module, Debug)]
pub(super) struct Linear {
    /// `[outputs, inputs]`, as in the checkpoint.
    pub weight: Param<Tensor<2>>,
}

impl Linear {
    pub fn forward(&self, x: Tensor<2>) -> Tensor<2> {
        product(x, self.weight.val())
    }
}

/// `x * transpose(weights)`
pub(super) fn product(x: Tensor<2>, weights: Tensor<2>) -> Tensor<2> {
    let rows = x.dims()[0];
    product_at(x, weights, &Vec::from_iter(0..rows), rows)
}

/// The same, as the rows `at` (in order) of `height`. The other rows are zero.
pub(super) fn product_at(
    x: Tensor<2>,
    weights: Tensor<2>,
    at: &[usize],
    height: usize,
) -> Tensor<2> {
    #[cfg(feature = "flex")]
    if let Some(result) = super::cpu::product(&x, &weights, at, height) {
        return result;
    }
    spread(x.matmul(weights.transpose()), 0, at, height)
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

/// Root-mean-square normalisation.
#[derive(Module, Debug)]
pub(super) struct Norm {
    pub scale: Param<Tensor<1>>,
}

impl Norm {
    pub fn forward(&self, x: Tensor<2>, config: &Config) -> Tensor<2> {
        let variance = (x.clone() * x.clone()).mean_dim(1);
        x * (variance + config.layer_norm_epsilon).sqrt().recip() * self.scale.val().unsqueeze()
    }
}

#[derive(Module, Debug)]
pub(super) struct Attention {
    pub norm: Norm,
    pub query: Linear,
    pub key: Linear,
    pub value: Linear,
    pub output: Linear,
}

#[derive(Module, Debug)]
pub(super) struct FeedForward {
    pub norm: Norm,
    pub input: Linear,
    pub gate: Option<Linear>,
    pub output: Linear,
}

impl FeedForward {
    /// With the residual.
    pub fn forward(&self, x: Tensor<2>, config: &Config) -> Tensor<2> {
        let normed = self.norm.forward(x.clone(), config);
        let hidden = self.input.forward(normed.clone());
        let mut hidden = match config.activation {
            Activation::Relu => activation::relu(hidden),
            Activation::Gelu => activation::gelu(hidden),
            Activation::GeluTanh => gelu_tanh(hidden),
            Activation::Silu => activation::silu(hidden),
        };
        if let Some(gate) = &self.gate {
            hidden = hidden * gate.forward(normed);
        }
        self.output.forward(hidden) + x
    }
}

/// `x (1 + tanh z) / 2`, written as `x / (1 + exp(-2z))`: Flex's `tanh` is several times slower
/// than its `exp`.
fn gelu_tanh(x: Tensor<2>) -> Tensor<2> {
    let factor = -2.0 * (2.0 / std::f64::consts::PI).sqrt();
    let exponent = (x.clone() * x.clone() * (0.044715 * factor) + factor) * x.clone();
    // An infinite `exp` would make the gradient NaN.
    x / (exponent.clamp_max(40.0).exp() + 1.0)
}
