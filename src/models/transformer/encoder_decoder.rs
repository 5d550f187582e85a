//! What the architectures with an encoder do alike.

use burn::tensor::Tensor;

#[cfg(feature = "t5")]
use super::teacher::{self, DecoderCall, Example};
use super::{
    CheckpointState, Transformer,
    cache::{Cache, Context},
    decode::Rows,
    matrix::Tokens,
    pattern::Pattern,
};
use crate::models::dropout::Dropout;

/// The functions of this module make the [`Transformer`]'s methods of their names out of these.
pub(crate) trait EncoderDecoder: Transformer {
    /// The decoder's first input, which is no part of an ID.
    fn start_token(&self) -> u32;

    /// A cache with the keys and values for cross-attention, and where each prompt's are. There is
    /// at least one prompt. Each has a token, and all tokens are in the vocabulary.
    fn encode(&self, prompts: &[&[u32]], dropout: &mut Dropout) -> (Cache, Vec<Context>);

    /// From `tokens` to what the output layer takes. It adds their block to `cache`.
    fn run_decoder(
        &self,
        tokens: Tokens,
        self_pattern: &Pattern,
        cross_pattern: &Pattern,
        cache: &mut Cache,
        dropout: &mut Dropout,
    ) -> Tensor<2>;
}

pub(crate) fn read_prompts(model: &impl EncoderDecoder, prompts: &[&[u32]]) -> CheckpointState {
    let (cache, contexts) = model.encode(prompts, &mut Dropout::none());
    CheckpointState::after_encoder(model, cache, contexts, model.start_token())
}

pub(crate) fn decode(model: &impl EncoderDecoder, rows: &Rows, cache: &mut Cache) -> Tensor<2> {
    let (own, cross) = (rows.path_only(), rows.context_only());
    model.run_decoder(rows.tokens(), &own, &cross, cache, &mut Dropout::none())
}

#[cfg(feature = "t5")]
pub(crate) fn teacher_force(
    model: &impl EncoderDecoder,
    examples: &[Example],
    dropout: &mut Dropout,
) -> Tensor<2> {
    let (mut cache, contexts) = model.encode(&teacher::prompts(examples), dropout);
    let DecoderCall { tokens, self_pattern, cross_pattern } =
        DecoderCall::new(examples, contexts, cache.next_block(), model.start_token());
    model.run_decoder(Tokens::Host(&tokens), &self_pattern, &cross_pattern, &mut cache, dropout)
}
