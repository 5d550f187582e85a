//! A network on Burn's tensors. Activations are `[rows, width]`, a row for each token.
//!
//! The order of the layers is written once, over a set of [`Operations`]. The [`Plain`] ones serve
//! any backend, and `cpu` has faster ones for Flex.

mod attention;
pub(super) mod forward;
mod memory;
mod padded;
mod plain;
mod rotary;
mod search;

use burn::tensor::Tensor;

pub(super) use self::{
    attention::{Attending, KeyValues},
    plain::Plain,
    rotary::Rotation,
    search::TensorRunner,
};
use super::layers::{FeedForward, Linear, Norm};
use crate::{
    DeviceIndex,
    search::{Children, Expansion, Prefix},
};

pub(super) trait Operations: Send + Sync + 'static {
    /// Gathering some of an output layer's rows beats multiplying by all, up to one in so many.
    const GATHERED_ONE_IN: usize;

    /// Whether attention gathers the keys and stores all its scores, and logits are stored too.
    const STORES_SCORES: bool;

    /// Several layers on one input, which is prepared only once.
    fn linears<const N: usize>(layers: [&Linear; N], x: Operand) -> [Tensor<2>; N];

    /// `residual`, plus the layer's result for `x`.
    fn add_linear(layer: &Linear, residual: Tensor<2>, x: Tensor<2>) -> Tensor<2>;

    /// What the layer's `down` takes.
    fn hidden(layer: &FeedForward, x: Operand) -> Tensor<2>;

    /// A row that is several times as wide as an RMS norm's scale, such as a row of heads, is
    /// normalised part by part.
    fn norm(norm: &Norm, x: Tensor<2>) -> Tensor<2>;

    /// `x` is `[rows, heads * head_dim]`.
    fn rotate(rotation: &Rotation, x: Tensor<2>) -> Tensor<2>;

    /// `sources` has this layer of each block that the pattern reads, with its number, in order.
    fn attend(
        attending: &Attending,
        queries: Tensor<2>,
        sources: &[(usize, &KeyValues)],
    ) -> Tensor<2>;

    /// Whether [`children`](Self::children) takes this layer and index.
    fn fuses_output(_output: &Linear, _index: &DeviceIndex) -> bool {
        false
    }

    /// The children of `prefixes`, which have a row of `hidden` each, without storing logits.
    fn children(
        _output: &Linear,
        _hidden: &Tensor<2>,
        _: &Expansion,
        _prefixes: &[Prefix],
    ) -> Option<Vec<Children>> {
        None
    }
}

/// What a linear layer takes. The CPU kernel applies a pending RMS norm as it prepares each row.
pub(super) struct Operand<'a> {
    pub values: Tensor<2>,
    pub pending: Option<&'a Norm>,
}

impl From<Tensor<2>> for Operand<'_> {
    fn from(values: Tensor<2>) -> Self {
        Self { values, pending: None }
    }
}
