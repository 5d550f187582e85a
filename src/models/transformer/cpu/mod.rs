//! Kernels that read Flex's tensors in place. `None` means that the tensors are on another
//! backend, or in training.

mod attention;
mod elementwise;
mod layer;
pub(super) mod matmul;
mod output;
#[cfg(feature = "t5")]
pub(super) mod training;

use burn::tensor::Tensor;
pub(super) use layer::{Layer, hidden, linear};
pub(super) use output::children;

use super::{
    cache::KeyValues,
    layers::LayerNorm,
    pattern::{Heads, Pattern, PositionBias},
};
use crate::models::{host::Host, tensors::floats};

/// In place, for tensors on the host. `sources` has each block that `pattern` reads, with its number,
/// in order.
pub(super) fn attend(
    queries: Tensor<2>,
    sources: &[(usize, &KeyValues)],
    pattern: &Pattern,
    heads: Heads,
    bias: Option<&PositionBias>,
) -> Tensor<2> {
    let mut hosts = Vec::new();
    for &(block, source) in sources {
        hosts.push((block, Host::take(source.keys.clone()), Host::take(source.values.clone())));
    }
    let mut blocks = Vec::new();
    for (block, keys, values) in &hosts {
        blocks.resize(*block, attention::Entries::default());
        blocks.push(attention::Entries { keys: keys.values(), values: values.values() });
    }
    let table = bias.map(|bias| Host::take(bias.table.clone()));
    let (bias, mut queries) = (bias.zip(table.as_ref().map(Host::values)), Host::take(queries));
    attention::Layer { blocks: &blocks, pattern, heads, bias }.attend(queries.values_mut());
    queries.into_tensor()
}

pub(super) fn rms_norm(x: &Tensor<2>, scale: &Tensor<1>, epsilon: f64) -> Option<Tensor<2>> {
    let (input, scale) = (Host::of(x)?, Host::of(scale)?);
    let result = elementwise::normalise(input.values(), scale.values(), None, epsilon as f32);
    Some(floats(result, x.dims(), &x.device()))
}

pub(super) fn layer_norm(x: &Tensor<2>, norm: &LayerNorm, epsilon: f64) -> Option<Tensor<2>> {
    let (input, scale, shift) = (Host::of(x)?, Host::of(&norm.scale)?, Host::of(&norm.shift)?);
    let result = elementwise::normalise(
        input.values(),
        scale.values(),
        Some(shift.values()),
        epsilon as f32,
    );
    Some(floats(result, x.dims(), &x.device()))
}

/// In place, for a tensor on the host.
pub(super) fn rotate(x: Tensor<2>, cos: &Tensor<2>, sin: &Tensor<2>) -> Tensor<2> {
    let (width, half) = (x.dims()[1], cos.dims()[1]);
    let [mut x, cos, sin] = [x, cos.clone(), sin.clone()].map(Host::take);
    elementwise::rotate(x.values_mut(), width, cos.values(), sin.values(), half);
    x.into_tensor()
}
