//! What can go wrong with an index on the host.

use super::{DenseMask, MAX_NODES};
use crate::catalog::MAX_VOCAB_SIZE;

/// An index could not be built, opened, saved or combined.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IndexError {
    /// The vocabulary size that was asked for is outside the limits.
    #[error("the vocabulary size must be from 1 to {MAX_VOCAB_SIZE}, got {got}")]
    VocabSize {
        /// The size that was asked for.
        got: usize,
    },
    /// An ID has a token that the vocabulary does not. Raise the vocabulary size, or leave it unset.
    #[error(
        "item {item:?} has token {token} at level {level}, outside the vocabulary of {vocab_size}"
    )]
    TokenOutsideVocab {
        /// The name of the first such item.
        item: String,
        /// The token's place in the ID, from 0.
        level: usize,
        /// The token.
        token: u32,
        /// The size that was asked for.
        vocab_size: usize,
    },
    /// The dense depth that was asked for is outside the limits.
    #[error("the dense depth must be from 0 to {}, got {got}", DenseMask::MAX_DEPTH)]
    DenseDepth {
        /// The depth that was asked for.
        got: usize,
    },
    /// A dense level would be too large. Lower the dense depth, or leave it unset.
    #[error(
        "dense level {level} needs {cells} cells and the limit is {}: use a dense depth of at most {level}",
        DenseMask::MAX_CELLS
    )]
    DenseTooLarge {
        /// The level, from 0.
        level: usize,
        /// Its prefixes times the vocabulary.
        cells: usize,
    },
    /// The trie has more nodes than a 32-bit tensor can number. Split the catalogue.
    #[error("the trie passes the limit of {MAX_NODES} nodes at level {level}")]
    TooManyNodes {
        /// The level, from 0.
        level: usize,
    },
}
