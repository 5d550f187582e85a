//! Attention over the cache.

use std::cell::OnceCell;

use burn::tensor::Tensor;

use super::{
    cache::{Cache, KeyValues},
    layers::Operand,
    linear::Linear,
    padded::Padded,
    pattern::{Heads, Pattern, PositionBias},
};

/// The weights of an attention layer.
pub(crate) struct Projections {
    pub query: Linear,
    pub key: Linear,
    pub value: Linear,
    pub output: Linear,
}

impl Projections {
    /// The queries, and the keys and values, of `x`.
    pub fn project<'a>(&self, x: impl Into<Operand<'a>>) -> (Tensor<2>, KeyValues) {
        let [queries, keys, values] =
            Linear::forward_each([&self.query, &self.key, &self.value], x.into());
        (queries, KeyValues { keys, values })
    }

    pub fn key_values(&self, x: Tensor<2>) -> KeyValues {
        let [keys, values] = Linear::forward_each([&self.key, &self.value], x.into());
        KeyValues { keys, values }
    }
}

/// What all the layers of one model call have in common when they attend.
pub(crate) struct Attention<'a> {
    cache: &'a Cache,
    pattern: &'a Pattern,
    heads: Heads,
    bias: Option<PositionBias>,
    blocks: Vec<usize>,
    /// Made by the first layer that the CPU kernel does not take.
    padded: OnceCell<Padded>,
}

impl<'a> Attention<'a> {
    pub fn new(cache: &'a Cache, pattern: &'a Pattern, heads: Heads) -> Self {
        Self {
            cache,
            pattern,
            heads,
            bias: None,
            blocks: pattern.blocks(),
            padded: OnceCell::new(),
        }
    }

    pub fn with_bias(self, bias: PositionBias) -> Self {
        Self { bias: Some(bias), ..self }
    }

    /// `queries` and the result are `[rows, heads * head_dim]`. `own` is this layer of the block
    /// that the call is computing, which self-attention must give.
    pub fn forward(&self, layer: usize, queries: Tensor<2>, own: Option<&KeyValues>) -> Tensor<2> {
        let of_block = |block: usize| match own {
            Some(own) if block == self.cache.next_block() => own,
            _ => &self.cache.block(block).layers[layer],
        };
        let sources: Vec<_> = self.blocks.iter().map(|&block| (block, of_block(block))).collect();
        let (pattern, heads, bias) = (self.pattern, self.heads, self.bias.as_ref());
        #[cfg(feature = "flex")]
        if crate::models::host::is_host(&queries.device()) {
            return super::cpu::attend(queries, &sources, pattern, heads, bias);
        }
        let padded = self.padded.get_or_init(|| Padded::new(&sources, pattern, heads, bias));
        padded.attend(queries, &sources)
    }
}
