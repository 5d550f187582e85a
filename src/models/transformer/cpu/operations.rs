//! A network's operations on Flex, whose tensors the kernels read in place.

use burn::tensor::Tensor;

use super::{
    attention, elementwise,
    layer::{self, Layer},
    output,
};
use crate::{
    DeviceIndex,
    models::{
        host::Host,
        tensors::floats,
        transformer::{
            layers::{FeedForward, Linear, Norm},
            tensor::{Attending, KeyValues, Operand, Operations, Rotation},
        },
    },
    search::{Children, Expansion, Prefix},
};

pub(crate) struct Cpu;

impl Operations for Cpu {
    /// Packed weights are gathered one by one.
    const GATHERED_ONE_IN: usize = 8;
    const STORES_SCORES: bool = false;

    fn linears<const N: usize>(layers: [&Linear; N], x: Operand) -> [Tensor<2>; N] {
        layer::linears(layers, &x)
    }

    fn add_linear(layer: &Linear, residual: Tensor<2>, x: Tensor<2>) -> Tensor<2> {
        Layer::of(layer).add_to(residual, x)
    }

    fn hidden(layer: &FeedForward, x: Operand) -> Tensor<2> {
        layer::hidden(layer, &x)
    }

    fn norm(norm: &Norm, x: Tensor<2>) -> Tensor<2> {
        let (shape, device) = (x.dims(), x.device());
        let (x, scale) = (Host::take(x), Host::take(norm.scale.clone()));
        let shift = norm.shift.clone().map(Host::take);
        let (shift, epsilon) = (shift.as_ref().map(Host::values), norm.epsilon as f32);
        floats(elementwise::normalise(x.values(), scale.values(), shift, epsilon), shape, &device)
    }

    fn rotate(rotation: &Rotation, x: Tensor<2>) -> Tensor<2> {
        let (width, half) = (x.dims()[1], rotation.cos.dims()[1]);
        let [mut x, cos, sin] = [x, rotation.cos.clone(), rotation.sin.clone()].map(Host::take);
        elementwise::rotate(x.values_mut(), width, cos.values(), sin.values(), half);
        x.into_tensor()
    }

    fn attend(
        attending: &Attending,
        queries: Tensor<2>,
        sources: &[(usize, &KeyValues)],
    ) -> Tensor<2> {
        let &Attending { pattern, heads, bias, .. } = attending;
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

    /// An index that does not suit the layer is left to the search, which says what is wrong.
    fn fuses_output(output: &Linear, index: &DeviceIndex) -> bool {
        let has_tokens = |level| index.map(level).columns <= output.outputs();
        *index.device() == output.weight.device() && (0..index.index().max_length()).all(has_tokens)
    }

    fn children(
        output: &Linear,
        hidden: &Tensor<2>,
        call: &Expansion,
        prefixes: &[Prefix],
    ) -> Option<Vec<Children>> {
        Self::fuses_output(output, call.index())
            .then(|| output::children(output, hidden, call, prefixes))
    }
}
