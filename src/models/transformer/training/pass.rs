//! One pass over some sequences: embeddings, the stacks of layers and the loss, and then all in reverse.

use rand::Rng;

use super::{
    batch::{NO_TARGET, Packed, RowLists, Sequence, Spans},
    kernels::{Kernels, Result, Rotating, Source},
    layers::{KeptAttention, KeptFeedForward, Reading, Sums},
    weights::{Weights, table_of},
};
use crate::{
    kernel::dropout::Mask,
    models::{
        dropout::Random,
        transformer::{
            Network,
            layers::{Attention, FeedForward, Norm, Norms, Positions, Stack},
        },
    },
};

pub(super) struct Pass<'a, K: Kernels> {
    pub kernels: &'a K,
    pub network: &'a Network,
    pub weights: &'a Weights<K>,
    /// One for each trained tensor. With none, the pass only goes forwards.
    pub gradients: &'a mut [K::Buffer],
    pub dropout: f64,
    /// Gives the key of each mask. It starts alike for every part of a step.
    pub random: Random,
}

/// How many rows the earlier parts of a step had. With that, the masks do not depend on the cuts.
#[derive(Clone, Copy, Default)]
pub(super) struct RowsBefore {
    pub encoder: usize,
    pub decoder: usize,
}

/// The encoder or the decoder, with its rows.
pub(super) struct Side<'a, K: Kernels> {
    pub stack: &'a Stack,
    packed: Packed,
    rows_before: usize,
    width: usize,
    spans: Spans<K>,
    /// The encoder's output, and which of its rows each of these reads.
    cross: Option<(K::Buffer, Spans<K>)>,
    pub rotating: Option<Rotating<K>>,
    pub bias_name: Option<&'a str>,
}

/// What a stack keeps for its backward pass.
struct KeptStack<'a, K: Kernels> {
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
    /// Adds `weight` times the cross-entropy of each target to `loss`, and the gradients of that.
    pub fn run(
        &mut self,
        sequences: &[Sequence],
        before: RowsBefore,
        weight: f32,
        loss: &mut K::Buffer,
    ) -> Result {
        let (kernels, network) = (self.kernels, self.network);
        let packed = Packed::new(kernels, sequences.iter().map(|it| &it.tokens));
        let mut decoder = self.side(&network.decoder, packed, before.decoder, true)?;
        let mut encoding = None;
        if let Some(encoder) = &network.encoder {
            let packed = Packed::new(kernels, sequences.iter().map(|it| &it.prompt));
            let side = self.side(&encoder.stack, packed, before.encoder, false)?;
            let (encoded, kept) = self.stack(&side)?;
            let spans = Spans::new(kernels, [&decoder.packed, &side.packed], false, &[])?;
            decoder.cross = Some((self.operand(encoded)?, spans));
            encoding = Some((side, kept));
        }
        let (states, kept) = self.stack(&decoder)?;

        let (mut rows, mut targets) = (Vec::new(), Vec::new());
        for (sequence, range) in sequences.iter().zip(&decoder.packed.ranges) {
            rows.extend(sequence.targets.iter().map(|target| range.start + target.row));
            targets.extend(sequence.targets.iter().map(|target| target.token));
        }
        targets.resize(kernels.bucket(rows.len()), NO_TARGET);
        let mut chosen = kernels.zeros(targets.len() * decoder.width)?;
        let pairs = rows.iter().copied().zip(0..);
        self.add_rows(pairs.clone(), Source::Buffer(&states), decoder.width, 1.0, &mut chosen)?;
        let chosen = self.operand(chosen)?;
        let mut logits = self.linear(&network.output, &chosen)?;
        let (targets, vocab) = (kernels.upload_words(targets)?, network.output.outputs());
        kernels.sum_columns(&kernels.cross_entropy(&targets, vocab, weight, &mut logits)?, loss)?;
        if self.gradients.is_empty() {
            return Ok(());
        }

        let mut of_chosen = None;
        self.linear_back(&network.output, &chosen, logits, &mut of_chosen)?;
        let of_chosen = Source::Buffer(of_chosen.as_ref().expect("the layer has added to it"));
        let mut of_states = kernels.zeros(K::length(&states))?;
        self.add_rows(pairs.map(swapped), of_chosen, decoder.width, 1.0, &mut of_states)?;
        let of_encoded = self.stack_back(&decoder, kept, of_states)?;
        if let (Some((side, kept)), Some(gradient)) = (encoding, of_encoded) {
            self.stack_back(&side, kept, gradient)?;
        }
        Ok(())
    }

    fn side(
        &self,
        stack: &'a Stack,
        packed: Packed,
        rows_before: usize,
        is_causal: bool,
    ) -> Result<Side<'a, K>> {
        let (mut rotating, mut bias_name, mut buckets) = (None, None, &[][..]);
        match &stack.positions {
            Positions::Rotary(frequencies) => rotating = Some(self.rotating(frequencies, &packed)?),
            Positions::Relative(bias) => {
                bias_name = Some(self.name_in(stack, "relative_attention_bias.weight"));
                buckets = &bias.buckets;
            }
            Positions::Learned(_) => {}
        }
        let spans = Spans::new(self.kernels, [&packed; 2], is_causal, buckets)?;
        let width = stack.embeddings.tokens.dims()[1];
        Ok(Side { stack, packed, rows_before, width, spans, cross: None, rotating, bias_name })
    }

    fn rotating(&self, frequencies: &[f32], packed: &Packed) -> Result<Rotating<K>> {
        let longest = packed.ranges.iter().map(ExactSizeIterator::len).max().unwrap_or(0);
        let mut angles = Vec::new();
        for position in 0..self.kernels.bucket(longest) {
            // In f32, as in `transformers`.
            let own = frequencies.iter().map(|frequency| position as f32 * frequency);
            angles.extend(own.flat_map(|angle| [angle.cos(), angle.sin()]));
        }
        let mut positions = packed.positions.clone();
        positions.resize(packed.rows, 0);
        Ok(Rotating {
            rows: packed.rows,
            positions: self.kernels.upload_words(positions)?,
            angles: self.kernels.upload(&angles)?,
            pairs: frequencies.len(),
        })
    }

    /// That of the stack's only tensor with this ending.
    fn name_in(&self, stack: &Stack, ending: &str) -> &'a str {
        let mut names = self.weights.tensors.keys();
        let name = names.find(|name| name.starts_with(&stack.name) && name.ends_with(ending));
        name.expect("the architecture has loaded it")
    }

    fn stack(&mut self, side: &Side<'a, K>) -> Result<(K::Buffer, KeptStack<'a, K>)> {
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
    fn stack_back(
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

    /// All that is added up to make a stack's input.
    fn lookups(&self, side: &Side<'a, K>) -> Vec<Lookup<'a, K>> {
        let (weights, Packed { tokens, positions, .. }) = (self.weights, &side.packed);
        let whole = |name, pairs, factor| Lookup {
            source: weights.source(name),
            trained: weights.number(name),
            pairs,
            factor,
        };
        let (table, scale) =
            (table_of(self.network, Some(side.stack)), side.stack.embeddings.scale as f32);
        let by_token = tokens.iter().map(|&token| token as usize).zip(0..);
        let mut lookups = vec![whole(table, by_token.clone().collect(), scale)];
        if let Some(number) = weights.tensors[table].new_rows {
            let new = &self.network.stored.new_tokens;
            let pairs = by_token.filter(|(token, _)| new.contains(token));
            let pairs = pairs.map(|(token, row)| (token - new.start, row)).collect();
            let source = Source::Buffer(&weights.trained[number].values);
            lookups.push(Lookup { source, trained: Some(number), pairs, factor: scale });
        }
        if let Positions::Learned(used) = &side.stack.positions {
            let name = self.name_in(side.stack, "embed_positions.weight");
            // BART's first rows belong to no position.
            let unused = weights.tensors[name].shape[0] - used.dims()[0];
            lookups.push(whole(
                name,
                positions.iter().map(|&at| at as usize + unused).zip(0..).collect(),
                1.0,
            ));
        }
        lookups
    }

    /// Each of `pairs` is a row of `source`, and the row of `target` that it is added to.
    fn add_rows(
        &self,
        pairs: impl Iterator<Item = (usize, usize)>,
        source: Source<K>,
        width: usize,
        factor: f32,
        target: &mut K::Buffer,
    ) -> Result {
        self.kernels.sum_rows(&RowLists::new(self.kernels, pairs)?, source, width, factor, target)
    }

    /// Adds `rows` to the gradient of the vector `name`, if that is trained.
    pub fn add_columns(&mut self, name: &str, rows: &K::Buffer) -> Result {
        let Some(number) = self.weights.number(name) else { return Ok(()) };
        self.kernels.sum_columns(rows, &mut self.gradients[number])
    }

    /// For rows of `width`.
    fn mask(&mut self, side: &Side<K>, width: usize) -> Mask {
        Mask::new(self.dropout, self.random.next_u32()).skipping(side.rows_before * width)
    }

    /// For the places where only a T5 drops: attention's weights, the feed-forward layer's hidden
    /// values, and the stack's output.
    pub fn inner_mask(&mut self, side: &Side<K>, width: usize) -> Mask {
        let is_t5 = matches!(side.stack.positions, Positions::Relative(_));
        if is_t5 { self.mask(side, width) } else { Mask::NONE }
    }
}

/// Rows of a table that are added to a stack's input.
struct Lookup<'a, K: Kernels> {
    source: Source<'a, K>,
    /// The table's number, if it is trained.
    trained: Option<usize>,
    /// A row of the table, and the row of the input that gets it.
    pairs: Vec<(usize, usize)>,
    factor: f32,
}

impl<K: Kernels> Side<'_, K> {
    fn reading(&self, is_cross: bool) -> Reading<'_, K> {
        match self.cross.as_ref().filter(|_| is_cross) {
            Some((encoded, spans)) => Reading { spans, encoded: Some(encoded) },
            None => Reading { spans: &self.spans, encoded: None },
        }
    }
}

fn swapped((a, b): (usize, usize)) -> (usize, usize) {
    (b, a)
}
