//! What every Hugging Face checkpoint shares.
//!
//! An architecture reads its configuration and its tensors, and describes its [`layers`] as a
//! [`Network`]. A [`runner`], chosen on loading, runs them: `cpu` on Flex, `gpu` on WGPU and CUDA, and
//! plain `tensor` operations on any other backend. `training` has a backward pass for the same layers.

mod cache;
pub(crate) mod config;
#[cfg(any(feature = "flex", feature = "train"))]
mod cpu;
#[cfg(feature = "cube")]
mod gpu;
pub(crate) mod layers;
pub(crate) mod loader;
pub(crate) mod matrix;
#[cfg(feature = "train")]
mod new_tokens;
pub(crate) mod pattern;
mod prefill;
pub(crate) mod prefix_cache;
pub(crate) mod runner;
pub(crate) mod save;
pub(crate) mod stored;
mod tensor;
#[cfg(feature = "train")]
pub(crate) mod training;
pub(crate) mod weights;

use layers::{Linear, Stack};
pub use runner::CheckpointState;
#[cfg(feature = "train")]
pub(crate) use runner::encode;
use stored::Stored;

use crate::{Error, Index, text::Tokenizer};

/// One architecture with its weights.
pub(crate) struct Network {
    pub encoder: Option<Encoder>,
    pub decoder: Stack,
    pub output: Linear,
    pub limits: Limits,
    /// Whether space around a prompt is dropped, as SentencePiece did when the model was trained.
    pub trims_text: bool,
    /// What it was built of.
    pub stored: Stored,
    /// Turns that into a form that `transformers` 4 and 5 read alike, or that version 4 refuses.
    pub make_portable: Box<dyn Fn(&mut Stored) + Send + Sync>,
}

pub(crate) struct Encoder {
    pub stack: Stack,
    /// The decoder's first input, which is no part of an ID.
    pub start_token: u32,
}

impl Network {
    pub fn portable(&self) -> Stored {
        let mut stored = self.stored.clone();
        (self.make_portable)(&mut stored);
        stored
    }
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
}

impl Limits {
    pub fn check_input(&self, tokens: &[u32], limit: usize) -> Result<(), Error> {
        if !(1..=limit).contains(&tokens.len()) {
            let message = format!(
                "the input has {got} tokens, and must have from 1 to {limit}",
                got = tokens.len()
            );
            return Err(Error::limit(message));
        }
        tokens.iter().try_for_each(|&token| self.check_token(token))
    }

    pub fn check_index(&self, index: &Index, tokenizer: &Tokenizer) -> Result<(), Error> {
        tokenizer.check(index)?;
        index.levels().iter().try_for_each(|level| self.check_token(level.max_token))?;
        self.check_id_length(index)
    }

    pub fn check_id_length(&self, index: &Index) -> Result<(), Error> {
        let (got, limit) = (index.max_length(), self.longest_id);
        if got > limit {
            return Err(Error::limit(format!(
                "the length of the longest ID is {got}, and must be from 1 to {limit} for this \
                 model"
            )));
        }
        Ok(())
    }

    pub fn check_token(&self, token: u32) -> Result<(), Error> {
        if token as usize >= self.vocab_size {
            let message = format!(
                "token {token} is outside the model's vocabulary of {vocab_size}",
                vocab_size = self.vocab_size
            );
            return Err(Error::mismatch(message));
        }
        Ok(())
    }
}
