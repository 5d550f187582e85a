//! An encoder or a decoder, forwards and backwards: its layers with their norms, dropout and residual.

use super::{
    batch::RowLists,
    kernels::{Kernels, Result, Source},
    layers::{KeptAttention, KeptFeedForward, Sums},
    pass::{Pass, swapped},
    side::{Lookup, Side},
};
use crate::{
    kernel::dropout::Mask,
    models::transformer::layers::{Attention, FeedForward, Norm, Norms},
};

/// What a stack keeps for its backward pass.
pub(super) struct KeptStack<'a, K: Kernels> {
    /// The input of the stack's own norm.
    unnormed: K::Buffer,
    first_mask: Mask,
    last_mask: Mask,
    blocks: Vec<KeptBlock<'a, K>>,
}

/// An attention or feed-forward layer, with its norm and its residual.
struct KeptBlock<'a, K: Kernels> {
    norm: &'a Norm,
    unnormed: K::Buffer,
    input: K::Buffer,
    inner: KeptInner<'a, K>,
    mask: Mask,
}

enum KeptInner<'a, K: Kernels> {
    Attention { layer: &'a Attention, is_cross: bool, kept: KeptAttention<K> },
    FeedForward(&'a FeedForward, KeptFeedForward<K>),
}

#[derive(Clone, Copy)]
enum Block<'a> {
    Attention { layer: &'a Attention, is_cross: bool },
    FeedForward(&'a FeedForward),
}

impl<'a, K: Kernels> Pass<'a, K> {
    pub fn stack(&mut self, side: &Side<'a, K>) -> Result<(K::Buffer, KeptStack<'a, K>)> {
        let (kernels, stack) = (self.kernels, side.stack);
        let mut x = kernels.zeros(side.packed.rows * side.width)?;
        for Lookup { source, pairs, factor, .. } in self.lookups(side) {
            self.add_rows(pairs.into_iter(), source, side.width, factor, &mut x)?;
        }
        let mut unnormed = None;
        if let Norms::After { first } = &stack.norms {
            let normed = self.norm(first, &x)?;
            unnormed = Some(std::mem::replace(&mut x, normed));
        }
        let first_mask = self.mask(side, side.width);
        x = kernels.combine(&x, first_mask, None)?;

        let mut blocks = Vec::new();
        for layer in &stack.layers {
            let own = Block::Attention { layer: &layer.attention, is_cross: false };
            let cross = layer
                .cross_attention
                .as_ref()
                .map(|layer| Block::Attention { layer, is_cross: true });
            for block in [Some(own), cross, Some(Block::FeedForward(&layer.feed_forward))]
                .into_iter()
                .flatten()
            {
                let kept;
                (x, kept) = self.block(side, block, x)?;
                blocks.push(kept);
            }
        }

        if let Norms::Before { last } = &stack.norms {
            let normed = self.norm(last, &x)?;
            unnormed = Some(std::mem::replace(&mut x, normed));
        }
        let last_mask = self.inner_mask(side, side.width).scaled(stack.output_scale);
        let unnormed = unnormed.expect("a stack has one norm of its own");
        Ok((
            kernels.combine(&x, last_mask, None)?,
            KeptStack { unnormed, first_mask, last_mask, blocks },
        ))
    }

    /// It gives the gradient of the encoder's output, if the stack reads that.
    pub fn stack_back(
        &mut self,
        side: &Side<'a, K>,
        kept: KeptStack<'a, K>,
        gradient: K::Buffer,
    ) -> Result<Option<K::Buffer>> {
        let KeptStack { unnormed, first_mask, last_mask, blocks } = kept;
        let (kernels, mut unnormed) = (self.kernels, Some(unnormed));
        let mut gradient = kernels.combine(&gradient, last_mask, None)?;
        if let Norms::Before { last } = &side.stack.norms {
            gradient =
                self.norm_back(last, unnormed.take().expect("it is used once"), gradient, None)?;
        }
        let trained_bias = side.bias_name.and_then(|name| self.weights.number(name));
        let of_bias =
            trained_bias.map(|it| kernels.zeros(side.packed.rows * K::length(&self.gradients[it])));
        let mut sums = Sums { of_encoded: None, of_bias: of_bias.transpose()? };
        for block in blocks.into_iter().rev() {
            gradient = self.block_back(side, block, gradient, &mut sums)?;
        }
        if let (Some(number), Some(of_bias)) = (trained_bias, &sums.of_bias) {
            kernels.sum_columns(of_bias, &mut self.gradients[number])?;
        }

        gradient = kernels.combine(&gradient, first_mask, None)?;
        if let (Norms::After { first }, Some(unnormed)) = (&side.stack.norms, unnormed) {
            gradient = self.norm_back(first, unnormed, gradient, None)?;
        }
        for Lookup { trained, pairs, factor, .. } in self.lookups(side) {
            if let Some(number) = trained {
                let lists = RowLists::new(kernels, pairs.into_iter().map(swapped))?;
                let (source, target) = (Source::Buffer(&gradient), &mut self.gradients[number]);
                kernels.sum_rows(&lists, source, side.width, factor, target)?;
            }
        }
        Ok(sums.of_encoded)
    }

    /// It gives the residual after the block.
    fn block(
        &mut self,
        side: &Side<'a, K>,
        block: Block<'a>,
        x: K::Buffer,
    ) -> Result<(K::Buffer, KeptBlock<'a, K>)> {
        let norm = match block {
            Block::Attention { layer, .. } => &layer.norm,
            Block::FeedForward(layer) => &layer.norm,
        };
        let input = self.operand(match side.stack.norms {
            Norms::Before { .. } => self.norm(norm, &x)?,
            Norms::After { .. } => self.kernels.combine(&x, Mask::NONE, None)?,
        })?;
        let (y, inner) = match block {
            Block::Attention { layer, is_cross } => {
                let (y, kept) = self.attention(side, layer, &side.reading(is_cross), &input)?;
                (y, KeptInner::Attention { layer, is_cross, kept })
            }
            Block::FeedForward(layer) => {
                let (y, kept) = self.feed_forward(side, layer, &input)?;
                (y, KeptInner::FeedForward(layer, kept))
            }
        };
        let mask = self.mask(side, side.width);
        let sum = self.kernels.combine(&y, mask, Some(&x))?;
        let (next, unnormed) = match side.stack.norms {
            Norms::Before { .. } => (sum, x),
            Norms::After { .. } => (self.norm(norm, &sum)?, sum),
        };
        Ok((next, KeptBlock { norm, unnormed, input, inner, mask }))
    }

    fn block_back(
        &mut self,
        side: &Side<'a, K>,
        kept: KeptBlock<'a, K>,
        gradient: K::Buffer,
        sums: &mut Sums<K>,
    ) -> Result<K::Buffer> {
        let KeptBlock { norm, unnormed, input, inner, mask } = kept;
        let through_layer = |pass: &mut Self, of_sum: &K::Buffer| {
            let of_y = pass.kernels.combine(of_sum, mask, None)?;
            match inner {
                KeptInner::Attention { layer, is_cross, kept } => pass.attention_back(
                    side,
                    layer,
                    &side.reading(is_cross),
                    &input,
                    kept,
                    of_y,
                    sums,
                ),
                KeptInner::FeedForward(layer, kept) => {
                    pass.feed_forward_back(layer, &input, kept, of_y)
                }
            }
        };
        match side.stack.norms {
            Norms::Before { .. } => {
                let of_input = through_layer(self, &gradient)?;
                self.norm_back(norm, unnormed, of_input, Some(&gradient))
            }
            Norms::After { .. } => {
                let of_sum = self.norm_back(norm, unnormed, gradient, None)?;
                let of_input = through_layer(self, &of_sum)?;
                self.kernels.combine(&of_input, Mask::NONE, Some(&of_sum))
            }
        }
    }
}
