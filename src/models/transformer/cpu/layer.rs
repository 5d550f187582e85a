//! Linear layers, with what follows each done to a block of results while that is in the cache.

use burn::tensor::Tensor;

use super::{
    elementwise::{activate, rms_norm_into},
    matmul::{Block, Input, Packed, Write, products, update},
};
use crate::models::{
    host::Host,
    tensors::floats,
    transformer::{
        layers::{FeedForward, Linear, Norm},
        matrix::Matrix,
        tensor::Operand,
    },
};

/// A [`Linear`] whose weights are packed.
pub(crate) struct Layer<'a> {
    pub(super) weights: &'a Packed,
    bias: Option<Host>,
}

impl<'a> Layer<'a> {
    pub fn of(layer: &'a Linear) -> Self {
        let Matrix::Packed(weights, _) = &layer.weight else {
            unreachable!("the loader packs all of a model's matrices, or none")
        };
        Self { weights, bias: layer.bias.clone().map(Host::take) }
    }

    /// `x` after its RMS `norm`. It suits every layer of this one's model that takes the same `x`.
    pub(super) fn input<'x>(&self, x: &'x Host, norm: Option<&Norm>) -> Input<'x> {
        let Some(norm) = norm else {
            return Input::new(x.values(), self.weights);
        };
        let scale = Host::take(norm.scale.clone());
        Input::mapped(x.values(), self.weights, |row, normed| {
            rms_norm_into(row, scale.values(), norm.epsilon as f32, normed);
        })
    }

    pub(super) fn multiply(&self, block: &mut Block, write: Write) {
        self.weights.multiply(block, self.bias.as_ref().map(Host::values), write);
    }

    pub fn add_to(&self, residual: Tensor<2>, x: Tensor<2>) -> Tensor<2> {
        let (mut sums, x) = (Host::take(residual), Host::take(x));
        update(&self.input(&x, None).rows(), sums.values_mut(), |block| {
            self.multiply(block, Write::Add)
        });
        sums.into_tensor()
    }
}

pub(super) fn linears<const N: usize>(layers: [&Linear; N], x: &Operand) -> [Tensor<2>; N] {
    let (packed, values) = (layers.map(Layer::of), Host::take(x.values.clone()));
    let input = packed[0].input(&values, x.pending);
    let results = products(&input.rows(), layers.map(Linear::outputs), |number, block| {
        packed[number].multiply(block, Write::Store);
    });
    results.map(|result| with_rows_of(&x.values, result))
}

pub(super) fn hidden(layer: &FeedForward, x: &Operand) -> Tensor<2> {
    let (gate, up) = (Layer::of(&layer.gate), layer.up.as_ref().map(Layer::of));
    let (values, activation) = (Host::take(x.values.clone()), layer.activation);
    let input = gate.input(&values, x.pending);
    let [hidden] = products(&input.rows(), [gate.weights.outputs], |_, block| {
        gate.multiply(block, Write::Store);
        activate(activation, &mut block.results);
        if let Some(up) = &up {
            up.multiply(block, Write::Multiply);
        }
    });
    with_rows_of(&x.values, hidden)
}

fn with_rows_of(x: &Tensor<2>, values: Vec<f32>) -> Tensor<2> {
    let shape = [x.dims()[0], values.len() / x.dims()[0]];
    floats(values, shape, &x.device())
}
