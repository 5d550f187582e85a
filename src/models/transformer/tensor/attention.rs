//! Attention over a cache of tensors.

use std::cell::OnceCell;

use burn::tensor::Tensor;

use super::{Operations, padded::Padded};
use crate::models::transformer::{
    cache::{Block, Cache},
    pattern::{Heads, Pattern, PositionBias},
};

/// One layer of a block. Both are `[entries, key-value heads * head_dim]`.
#[derive(Clone, Debug)]
pub(crate) struct KeyValues {
    pub keys: Tensor<2>,
    pub values: Tensor<2>,
}

/// A block of the cache, layer by layer.
pub(crate) type Layers = Vec<KeyValues>;

impl Block for Layers {
    fn bytes(&self) -> usize {
        self.iter().map(|layer| 2 * layer.keys.shape().num_elements() * size_of::<f32>()).sum()
    }
}

/// What all the layers of one model call have in common when they attend.
pub(crate) struct Attending<'a> {
    cache: &'a Cache<Layers>,
    pub pattern: &'a Pattern,
    pub heads: Heads,
    pub bias: Option<&'a PositionBias>,
    blocks: Vec<usize>,
    padded: OnceCell<Padded>,
}

impl<'a> Attending<'a> {
    pub(super) fn new(
        cache: &'a Cache<Layers>,
        pattern: &'a Pattern,
        heads: Heads,
        bias: Option<&'a PositionBias>,
    ) -> Self {
        Self { cache, pattern, heads, bias, blocks: pattern.blocks(), padded: OnceCell::new() }
    }

    /// `queries` and the result are `[rows, heads * head_dim]`. `own` is this layer of the block
    /// that the call is computing, which self-attention must give.
    pub(super) fn forward<O: Operations>(
        &self,
        layer: usize,
        queries: Tensor<2>,
        own: Option<&KeyValues>,
    ) -> Tensor<2> {
        let of_block = |block: usize| match own {
            Some(own) if block == self.cache.next_block() => own,
            _ => &self.cache.block(block)[layer],
        };
        let sources: Vec<_> = self.blocks.iter().map(|&block| (block, of_block(block))).collect();
        O::attend(self, queries, &sources)
    }

    /// The masks and gathers of the plain operations. The first layer makes them for all.
    pub(super) fn padded(&self, sources: &[(usize, &KeyValues)]) -> &Padded {
        self.padded.get_or_init(|| Padded::new(sources, self.pattern, self.heads, self.bias))
    }
}
