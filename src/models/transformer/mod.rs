//! What every Hugging Face checkpoint shares. An architecture adds its configuration, its tensors'
//! names and the order of its layers, as a [`Transformer`].
//!
//! Activations are `[rows, width]`, a row for each token. On Flex the heavy operations run as the
//! kernels of `cpu`. Elsewhere they are tensor operations, and a GPU [rounds the rows up](crate::device::sizes).

pub(crate) mod attention;
pub(crate) mod cache;
pub(crate) mod config;
#[cfg(feature = "flex")]
mod cpu;
pub(crate) mod decode;
pub(crate) mod encoder_decoder;
mod error;
mod gpu_beams;
pub(crate) mod layers;
pub(crate) mod linear;
pub(crate) mod loader;
pub(crate) mod matrix;
#[cfg(feature = "t5")]
mod new_tokens;
mod padded;
pub(crate) mod pattern;
pub(crate) mod prefill;
pub(crate) mod rotary;
pub(crate) mod save;
mod starts;
pub(crate) mod stored;
#[cfg(feature = "t5")]
pub(crate) mod teacher;
mod tree;
pub(crate) mod warm_up;
pub(crate) mod weights;

use burn::tensor::Tensor;
use cache::Cache;
pub use decode::CheckpointState;
use decode::Rows;
pub use error::CheckpointError;
use linear::Linear;
use stored::Stored;

use crate::{Index, text::Tokenizer};

/// One architecture with its weights.
pub(crate) trait Transformer: Send + Sync {
    fn limits(&self) -> Limits;

    /// Whether space around a prompt is dropped, as SentencePiece did when the model was trained.
    fn trims_text(&self) -> bool {
        false
    }

    /// Reads the prompts, and computes each one's first row. There is at least one prompt, and
    /// each has passed [`Limits::check_input`].
    fn read_prompts(&self, prompts: &[&[u32]]) -> CheckpointState;

    /// Runs the decoder on `rows`, and adds their keys and values to `cache` as one block. It
    /// gives what the output layer takes.
    fn decode(&self, rows: &Rows, cache: &mut Cache) -> Tensor<2>;

    fn output_layer(&self) -> &Linear;

    /// The most tokens of prompts that one call takes.
    fn most_prompt_rows(&self) -> usize {
        usize::MAX
    }

    fn attention_kinds(&self) -> Vec<warm_up::AttentionKind>;

    /// What the output layer takes for each token of each example's ID, in order.
    #[cfg(feature = "t5")]
    fn teacher_force(
        &self,
        examples: &[teacher::Example],
        dropout: &mut super::dropout::Dropout,
    ) -> Tensor<2>;

    /// What the model was built of.
    #[cfg(feature = "t5")]
    fn stored(&self) -> &Stored;

    /// The same model, in the form that `transformers` 4 and 5 read alike.
    fn portable(&self) -> Stored;
}

/// What a model can take.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub vocab_size: usize,
    /// The limit on a query's tokens, unless the user sets one.
    pub default_tokens: usize,
    /// The highest limit that the user may set.
    pub most_tokens: usize,
    pub longest_id: usize,
    /// The cache's bytes for each token of a prompt.
    pub bytes_per_token: usize,
}

impl Limits {
    pub fn check_input(&self, tokens: &[u32], limit: usize) -> Result<(), CheckpointError> {
        if !(1..=limit).contains(&tokens.len()) {
            return Err(CheckpointError::InputLength { got: tokens.len(), limit });
        }
        tokens.iter().try_for_each(|&token| self.check_token(token))
    }

    pub fn check_index(&self, index: &Index, tokenizer: &Tokenizer) -> Result<(), CheckpointError> {
        tokenizer.check(index)?;
        index.levels().iter().try_for_each(|level| self.check_token(level.max_token))?;
        self.check_id_length(index)
    }

    fn check_id_length(&self, index: &Index) -> Result<(), CheckpointError> {
        let (got, limit) = (index.max_length(), self.longest_id);
        if got > limit {
            return Err(CheckpointError::Limit {
                name: "the length of the longest ID",
                got,
                limit,
            });
        }
        Ok(())
    }

    fn check_token(&self, token: u32) -> Result<(), CheckpointError> {
        if token as usize >= self.vocab_size {
            return Err(CheckpointError::TokenOutsideVocab { token, vocab_size: self.vocab_size });
        }
        Ok(())
    }
}
