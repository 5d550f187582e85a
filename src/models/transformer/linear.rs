//! The linear layer.

use burn::tensor::{DType, Tensor};

use super::{layers::Operand, matrix::Matrix};
use crate::{
    DeviceIndex,
    models::{dropout::Dropout, tensors::ints},
};

pub(crate) struct Linear {
    pub weight: Matrix,
    pub bias: Option<Tensor<1>>,
}

impl Linear {
    pub fn outputs(&self) -> usize {
        self.weight.dims()[0]
    }

    pub fn forward<'a>(&self, x: impl Into<Operand<'a>>) -> Tensor<2> {
        let [result] = Self::forward_each([self], x.into());
        result
    }

    /// `residual`, plus the result for `x`.
    pub fn add_to(&self, residual: Tensor<2>, x: Tensor<2>, dropout: &mut Dropout) -> Tensor<2> {
        #[cfg(feature = "flex")]
        if let Some(layer) = super::cpu::Layer::of(self).filter(|_| dropout.is_off()) {
            return layer.add_to(residual, x);
        }
        dropout.apply(self.forward(x).cast(DType::F32)) + residual
    }

    /// Several layers on one input, which is prepared only once. The results have the weights' type.
    pub fn forward_each<const N: usize>(layers: [&Self; N], x: Operand) -> [Tensor<2>; N] {
        #[cfg(feature = "flex")]
        if let Some(results) = super::cpu::linear(layers, &x) {
            return results;
        }
        let dtype = layers[0].weight.dtype();
        let x = x.into_tensor().cast(dtype);
        layers.map(|layer| {
            let result = multiply(x.clone(), layer.weight.to_tensor());
            match &layer.bias {
                Some(bias) => result + bias.clone().cast(dtype).unsqueeze(),
                None => result,
            }
        })
    }

    /// The layer that computes only these outputs.
    pub fn select(&self, outputs: &[usize]) -> Self {
        let outputs: Vec<_> = outputs.iter().map(|&output| output as u32).collect();
        let of_bias =
            |bias: &Tensor<1>| bias.clone().select(0, ints(outputs.clone(), &bias.device()));
        Self { weight: self.weight.select(&outputs), bias: self.bias.as_ref().map(of_bias) }
    }

    /// Whether, as an output layer, it scores the children in `index` without storing logits. An
    /// index that does not suit it is left to the search, which says what is wrong.
    pub fn is_fused_on(&self, index: &DeviceIndex) -> bool {
        let has_tokens = |level| index.map(level).columns <= self.outputs();
        self.weight.is_packed()
            && *index.device() == self.weight.device()
            && (0..index.index().max_length()).all(has_tokens)
    }
}

/// `x * transpose(weight)`
fn multiply(x: Tensor<2>, weight: Tensor<2>) -> Tensor<2> {
    #[cfg(all(feature = "flex", feature = "t5"))]
    if let Some(result) = super::cpu::training::multiply(&x, &weight) {
        return result;
    }
    x.matmul(weight.transpose())
}
