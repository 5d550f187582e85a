//! Linear layers, with what follows each done to a block of results while that is in the cache.

use burn::tensor::Tensor;

use super::{
    elementwise::activate,
    matmul::{Block, Format, Input, Packed, Write, in_blocks},
};
use crate::{
    models::{
        host::Host,
        tensors::floats,
        transformer::{
            layers::{Activation, FeedForward},
            linear::Linear,
            matrix::Matrix,
        },
    },
    pages,
};

/// A [`Linear`] whose weights are packed.
pub(crate) struct Layer<'a> {
    pub(super) weights: &'a Packed,
    bias: Option<Host>,
}

impl<'a> Layer<'a> {
    pub fn of(layer: &'a Linear) -> Option<Self> {
        let Matrix::Packed(weights, _) = &layer.weight else { return None };
        Some(Self { weights, bias: layer.bias.clone().map(Host::take) })
    }

    /// It suits every layer of this one's model that takes the same `x`.
    pub(super) fn input<'x>(&self, x: &'x Host) -> Input<'x> {
        Input::new(x.values(), self.weights.inputs, self.weights.format == Format::Int8)
    }

    pub(super) fn multiply(&self, block: &mut Block, write: Write) {
        self.weights.multiply(block, self.bias.as_ref().map(Host::values), write);
    }

    /// See [`Linear::add_to`].
    pub fn add_to(&self, residual: Tensor<2>, x: Tensor<2>) -> Tensor<2> {
        let (mut sums, x) = (Host::take(residual), Host::take(x));
        let results = sums.values_mut().chunks_mut(self.weights.outputs).collect();
        in_blocks(&self.input(&x).rows(), vec![results], |_, block| {
            self.multiply(block, Write::Add)
        });
        sums.into_tensor()
    }
}

/// See [`Linear::forward_at`].
pub(crate) fn linear<const N: usize>(
    layers: [&Linear; N],
    x: &Tensor<2>,
    at: &[usize],
    height: usize,
) -> Option<[Tensor<2>; N]> {
    let packed: Vec<_> = layers.into_iter().map(Layer::of).collect::<Option<_>>()?;
    let mut results = layers.map(|layer| pages::zeros(height * layer.outputs()));
    let mut written = Vec::new();
    for (layer, result) in layers.iter().zip(&mut results) {
        let mut wanted = at.iter().copied().peekable();
        let rows = result.chunks_mut(layer.outputs()).enumerate();
        written.push(rows.filter_map(|(at, row)| wanted.next_if_eq(&at).map(|_| row)).collect());
    }
    in_blocks(&packed[0].input(&Host::of(x)?).rows(), written, |number, block| {
        packed[number].multiply(block, Write::Store);
    });
    Some(results.map(|result| {
        let shape = [height, result.len() / height];
        floats(result, shape, &x.device())
    }))
}

/// What the layer `down` of `dense` takes.
pub(crate) fn hidden(
    dense: &FeedForward,
    x: &Tensor<2>,
    activation: Activation,
) -> Option<Tensor<2>> {
    let (activated, linear) =
        (Layer::of(&dense.activated)?, dense.linear.as_ref().and_then(Layer::of));
    let shape @ [rows, width] = [x.dims()[0], activated.weights.outputs];
    let mut hidden = pages::zeros(rows * width);
    let results = vec![hidden.chunks_mut(width).collect()];
    in_blocks(&activated.input(&Host::of(x)?).rows(), results, |_, block| {
        activated.multiply(block, Write::Store);
        activate(activation, &mut block.results);
        if let Some(linear) = &linear {
            linear.multiply(block, Write::Multiply);
        }
    });
    Some(floats(hidden, shape, &x.device()))
}
