//! Norms, activations and the feed-forward layer.

use burn::tensor::{DType, Tensor, activation};

use super::linear::Linear;
use crate::models::dropout::Dropout;

/// Root-mean-square normalisation.
pub(crate) struct RmsNorm {
    pub scale: Tensor<1>,
}

/// What a linear layer takes. The CPU kernel applies a pending norm as it prepares each row.
pub(crate) struct Operand<'a> {
    pub values: Tensor<2>,
    pub norm: Option<PendingNorm<'a>>,
}

#[derive(Clone, Copy)]
pub(crate) struct PendingNorm<'a> {
    pub norm: &'a RmsNorm,
    pub epsilon: f64,
}

impl From<Tensor<2>> for Operand<'_> {
    fn from(values: Tensor<2>) -> Self {
        Self { values, norm: None }
    }
}

impl Operand<'_> {
    pub fn into_tensor(self) -> Tensor<2> {
        match self.norm {
            Some(PendingNorm { norm, epsilon }) => norm.forward(self.values, epsilon),
            None => self.values,
        }
    }
}

impl RmsNorm {
    /// [`forward`](Self::forward), left to the linear layer that follows.
    pub fn pending(&self, x: &Tensor<2>, epsilon: f64) -> Operand<'_> {
        Operand { values: x.clone(), norm: Some(PendingNorm { norm: self, epsilon }) }
    }

    /// A row that is several times as wide as the scale, such as a row of heads, is normalised
    /// part by part.
    pub fn forward(&self, x: Tensor<2>, epsilon: f64) -> Tensor<2> {
        let scale = self.scale.clone();
        #[cfg(feature = "flex")]
        if let Some(result) = super::cpu::rms_norm(&x, &scale, epsilon) {
            return result;
        }
        #[cfg(all(feature = "flex", feature = "t5"))]
        if let Some(result) = super::cpu::training::rms_norm(&x, &scale, epsilon) {
            return result;
        }
        let ([rows, width], [part]) = (x.dims(), scale.dims());
        let dtype = x.dtype();
        let x = x.cast(DType::F32).reshape([rows * width / part, part]);
        let variance = (x.clone() * x.clone()).mean_dim(1);
        let normed = x * (variance + epsilon).sqrt().recip() * scale.unsqueeze();
        normed.reshape([rows, width]).cast(dtype)
    }
}

pub(crate) struct LayerNorm {
    pub scale: Tensor<1>,
    pub shift: Tensor<1>,
}

impl LayerNorm {
    pub fn forward(&self, x: Tensor<2>, epsilon: f64) -> Tensor<2> {
        #[cfg(feature = "flex")]
        if let Some(result) = super::cpu::layer_norm(&x, self, epsilon) {
            return result;
        }
        burn::tensor::module::layer_norm(x, self.scale.clone(), Some(self.shift.clone()), epsilon)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Activation {
    #[default]
    Relu,
    Gelu,
    Swish(Swish),
}

/// `x * sigmoid(x * (linear + cubic * x^2))`
#[derive(Clone, Copy, Debug)]
pub(crate) struct Swish {
    pub linear: f32,
    pub cubic: f32,
}

impl Swish {
    /// An `exp` of much more would lead to denormal numbers, which are slow, or to a NaN gradient.
    pub const HIGHEST_POWER: f32 = 40.0;
    pub const SILU: Self = Self { linear: 1.0, cubic: 0.0 };
    /// The tanh approximation of GELU, `gelu_new` in `transformers`. `(1 + tanh z) / 2` is
    /// `sigmoid(2z)`, and `exp` is several times faster than `tanh`. The factor is `2 * sqrt(2 / pi)`.
    pub const GELU_TANH: Self = Self { linear: 1.595_769_2, cubic: 1.595_769_2 * 0.044_715 };

    fn forward(self, x: Tensor<2>) -> Tensor<2> {
        #[cfg(all(feature = "flex", feature = "t5"))]
        if let Some(result) = super::cpu::training::swish(self, &x) {
            return result;
        }
        let exponent = (x.clone() * x.clone() * -self.cubic - self.linear) * x.clone();
        x / (exponent.clamp_max(Self::HIGHEST_POWER).exp() + 1.0)
    }
}

impl Activation {
    fn forward(self, x: Tensor<2>) -> Tensor<2> {
        match self {
            Self::Relu => activation::relu(x),
            Self::Gelu => activation::gelu(x),
            Self::Swish(swish) => swish.forward(x),
        }
    }
}

/// `down(activation(activated(x)) * linear(x))`
pub(crate) struct FeedForward {
    pub activated: Linear,
    /// Only a gated layer has it.
    pub linear: Option<Linear>,
    pub down: Linear,
}

impl FeedForward {
    /// `residual`, plus the result for `x`.
    pub fn add_to<'a>(
        &self,
        residual: Tensor<2>,
        x: impl Into<Operand<'a>>,
        activation: Activation,
        dropout: &mut Dropout,
    ) -> Tensor<2> {
        self.down.add_to(residual, self.hidden(x.into(), activation), dropout)
    }

    fn hidden(&self, x: Operand, activation: Activation) -> Tensor<2> {
        #[cfg(feature = "flex")]
        if let Some(hidden) = super::cpu::hidden(self, &x, activation) {
            return hidden;
        }
        let x = x.into_tensor().cast(self.activated.weight.dtype());
        let activated = activation.forward(self.activated.forward(x.clone()).cast(DType::F32));
        match &self.linear {
            Some(linear) => activated * linear.forward(x).cast(DType::F32),
            None => activated,
        }
    }
}
