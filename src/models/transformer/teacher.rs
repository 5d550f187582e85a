//! Teacher forcing: every token of known IDs in one call, each given the true ones before it.

use burn::tensor::Tensor;

use super::{Transformer, cache::Context, pattern::Pattern};
use crate::models::{
    dropout::Dropout,
    tensors::{ints, without_padding},
};

/// A prompt, and the ID that should follow it. Neither is empty, and the model has checked both.
pub(crate) struct Example {
    pub prompt: Vec<u32>,
    pub id: Vec<u32>,
}

/// The sum, over every token of every ID, of its cross-entropy on the whole vocabulary.
pub(crate) fn summed_loss(
    model: &dyn Transformer,
    examples: &[Example],
    dropout: &mut Dropout,
) -> Tensor<1> {
    let wanted: Vec<_> = examples.iter().flat_map(|example| &example.id).copied().collect();
    let hidden = without_padding(model.teacher_force(examples, dropout), wanted.len());
    let logits = model.output_layer().forward(hidden);
    #[cfg(feature = "flex")]
    if let Some(losses) = super::cpu::training::cross_entropy(&logits, &wanted) {
        return losses.sum();
    }
    let logits = logits.clone() - logits.detach().max_dim(1);
    let chosen = logits.clone().gather(1, ints(wanted, &logits.device()).unsqueeze_dim(1));
    (logits.exp().sum_dim(1).log() - chosen).sum()
}

pub(crate) fn prompts(examples: &[Example]) -> Vec<&[u32]> {
    examples.iter().map(|example| &example.prompt[..]).collect()
}

/// What the decoder of a model with an encoder is given.
pub(crate) struct DecoderCall {
    /// Each ID, shifted right by the start token.
    pub tokens: Vec<u32>,
    pub self_pattern: Pattern,
    pub cross_pattern: Pattern,
}

impl DecoderCall {
    /// `contexts` are the encoder's outputs, and the call will add `block` to the cache.
    pub fn new(examples: &[Example], contexts: Vec<Context>, block: usize, start: u32) -> Self {
        let ids: Vec<_> = examples.iter().map(|example| &example.id[..]).collect();
        let mut cross_pattern = Pattern::sequences(&ids, block, false);
        for (group, context) in cross_pattern.groups.iter_mut().zip(contexts) {
            group.context = context;
        }
        let mut tokens = Vec::new();
        for id in &ids {
            tokens.push(start);
            tokens.extend(&id[..id.len() - 1]);
        }
        Self { tokens, self_pattern: Pattern::sequences(&ids, block, true), cross_pattern }
    }
}
