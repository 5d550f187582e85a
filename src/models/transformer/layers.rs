//! The layers that an architecture describes itself with. They hold weights, and run nothing.

use burn::tensor::Tensor;

use super::{
    matrix::Matrix,
    pattern::{Heads, PositionBias},
};

/// An encoder or a decoder.
pub(crate) struct Stack {
    /// How the names of its tensors start. A layer and a norm have such a name too.
    #[cfg_attr(
        not(feature = "train"),
        expect(dead_code, reason = "only training looks tensors up")
    )]
    pub name: String,
    pub embeddings: Embeddings,
    pub heads: Heads,
    pub positions: Positions,
    pub layers: Vec<Layer>,
    pub norms: Norms,
    /// The factor on its output.
    pub output_scale: f64,
}

#[cfg(feature = "train")]
impl Stack {
    /// Its embeddings are stored under this name, unless they are shared.
    pub fn embeddings_name(&self) -> String {
        format!("{}.embed_tokens.weight", self.name)
    }

    pub fn linears(&self) -> Vec<&Linear> {
        let mut all = Vec::new();
        for Layer { attention, cross_attention, feed_forward: dense } in &self.layers {
            for it in [attention].into_iter().chain(cross_attention) {
                all.extend([&it.query, &it.key, &it.value, &it.output]);
            }
            all.extend([&dense.gate, &dense.down].into_iter().chain(&dense.up));
        }
        all
    }
}

pub(crate) struct Embeddings {
    /// `[vocab, width]`
    pub tokens: Matrix,
    /// The factor on those.
    pub scale: f64,
}

/// How a stack knows the order of its tokens.
pub(crate) enum Positions {
    /// Queries and keys are rotated. There is a frequency for each pair of a head's elements.
    Rotary(Vec<f32>),
    /// A term in each score of self-attention.
    Relative(PositionBias),
    /// `[positions, width]`, added to the embeddings.
    Learned(Tensor<2>),
}

/// Where the norm of each attention and feed-forward layer stands. Either way a stack has one more.
pub(crate) enum Norms {
    /// On the layer's input. The residual is normalised only at the end of the stack.
    Before { last: Norm },
    /// On the residual, after the layer's result is added. The embeddings are normalised too.
    After { first: Norm },
}

pub(crate) struct Layer {
    pub attention: Attention,
    /// In a decoder that has an encoder.
    pub cross_attention: Option<Attention>,
    pub feed_forward: FeedForward,
}

pub(crate) struct Attention {
    pub norm: Norm,
    pub query: Linear,
    pub key: Linear,
    pub value: Linear,
    pub output: Linear,
    /// RMS norms over each head of self-attention's queries, and of its keys.
    pub head_norms: Option<[Norm; 2]>,
}

/// `down(activation(gate(x)) * up(x))`
pub(crate) struct FeedForward {
    pub norm: Norm,
    pub gate: Linear,
    /// Only a gated layer has it.
    pub up: Option<Linear>,
    pub down: Linear,
    pub activation: Activation,
}

pub(crate) struct Linear {
    #[cfg_attr(
        not(feature = "train"),
        expect(dead_code, reason = "only training looks tensors up")
    )]
    pub name: String,
    pub weight: Matrix,
    pub bias: Option<Tensor<1>>,
}

impl Linear {
    /// The layer that gives the logits.
    pub fn output(weight: Matrix, bias: Option<Tensor<1>>) -> Self {
        Self { name: "lm_head".into(), weight, bias }
    }

    #[cfg(feature = "train")]
    pub fn weight_name(&self) -> String {
        format!("{}.weight", self.name)
    }

    pub fn outputs(&self) -> usize {
        self.weight.dims()[0]
    }
}

/// A layer norm if it has a `shift`, and otherwise an RMS norm.
pub(crate) struct Norm {
    #[cfg_attr(
        not(feature = "train"),
        expect(dead_code, reason = "only training looks tensors up")
    )]
    pub name: String,
    pub scale: Tensor<1>,
    pub shift: Option<Tensor<1>>,
    pub epsilon: f64,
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
    /// An `exp` of much more would lead to denormal numbers, which are slow.
    pub const HIGHEST_POWER: f32 = 40.0;
    pub const SILU: Self = Self { linear: 1.0, cubic: 0.0 };
    /// The tanh approximation of GELU, `gelu_new` in `transformers`. `(1 + tanh z) / 2` is
    /// `sigmoid(2z)`, and `exp` is several times faster than `tanh`. The factor is `2 * sqrt(2 / pi)`.
    pub const GELU_TANH: Self = Self { linear: 1.595_769_2, cubic: 1.595_769_2 * 0.044_715 };
}
