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
        layers::{Activation, FeedForward, Operand, PendingNorm},
        linear::Linear,
        matrix::Matrix,
    },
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

    /// `x` after its `norm`. It suits every layer of this one's model that takes the same `x`.
    pub(super) fn input<'x>(&self, x: &'x Host, norm: Option<PendingNorm>) -> Input<'x> {
        let Some(PendingNorm { norm, epsilon }) = norm else {
            return Input::new(x.values(), self.weights);
        };
        let scale = Host::take(norm.scale.clone());
        Input::mapped(x.values(), self.weights, |row, normed| {
            rms_norm_into(row, scale.values(), epsilon as f32, normed);
        })
    }

    pub(super) fn multiply(&self, block: &mut Block, write: Write) {
        self.weights.multiply(block, self.bias.as_ref().map(Host::values), write);
    }

    /// See [`Linear::add_to`].
    pub fn add_to(&self, residual: Tensor<2>, x: Tensor<2>) -> Tensor<2> {
        let (mut sums, x) = (Host::take(residual), Host::take(x));
        update(&self.input(&x, None).rows(), sums.values_mut(), |block| {
            self.multiply(block, Write::Add)
        });
        sums.into_tensor()
    }
}

/// See [`Linear::forward_each`].
pub(crate) fn linear<const N: usize>(layers: [&Linear; N], x: &Operand) -> Option<[Tensor<2>; N]> {
    let packed: Vec<_> = layers.into_iter().map(Layer::of).collect::<Option<_>>()?;
    let widths = layers.map(Linear::outputs);
    let results = products(
        &packed[0].input(&Host::of(&x.values)?, x.norm).rows(),
        widths,
        |number, block| {
            packed[number].multiply(block, Write::Store);
        },
    );
    Some(results.map(|result| with_rows_of(&x.values, result)))
}

/// What the layer `down` of `dense` takes.
pub(crate) fn hidden(
    dense: &FeedForward,
    x: &Operand,
    activation: Activation,
) -> Option<Tensor<2>> {
    let activated = Layer::of(&dense.activated)?;
    let linear = match &dense.linear {
        Some(linear) => Some(Layer::of(linear)?),
        None => None,
    };
    let width = activated.weights.outputs;
    let [hidden] =
        products(&activated.input(&Host::of(&x.values)?, x.norm).rows(), [width], |_, block| {
            activated.multiply(block, Write::Store);
            activate(activation, &mut block.results);
            if let Some(linear) = &linear {
                linear.multiply(block, Write::Multiply);
            }
        });
    Some(with_rows_of(&x.values, hidden))
}

fn with_rows_of(x: &Tensor<2>, values: Vec<f32>) -> Tensor<2> {
    let shape = [x.dims()[0], values.len() / x.dims()[0]];
    floats(values, shape, &x.device())
}
