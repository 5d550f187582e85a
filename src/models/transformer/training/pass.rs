//! One pass over some sequences: the stacks of layers and the loss, and then both in reverse.

use rand::Rng;

use super::{
    batch::{NO_TARGET, Packed, RowLists, Sequence, Spans},
    kernels::{Kernels, Result, Source},
    side::Side,
    weights::Weights,
};
use crate::{
    kernel::dropout::Mask,
    models::{
        dropout::Random,
        transformer::{Network, layers::Positions},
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

    /// Each of `pairs` is a row of `source`, and the row of `target` that it is added to.
    pub fn add_rows(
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
    pub fn mask(&mut self, side: &Side<K>, width: usize) -> Mask {
        Mask::new(self.dropout, self.random.next_u32()).skipping(side.rows_before * width)
    }

    /// For the places where only a T5 drops: attention's weights, the feed-forward layer's hidden
    /// values, and the stack's output.
    pub fn inner_mask(&mut self, side: &Side<K>, width: usize) -> Mask {
        let is_t5 = matches!(side.stack.positions, Positions::Relative(_));
        if is_t5 { self.mask(side, width) } else { Mask::NONE }
    }
}

pub(super) fn swapped((a, b): (usize, usize)) -> (usize, usize) {
    (b, a)
}
