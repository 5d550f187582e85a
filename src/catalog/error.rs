//! What can be wrong with a catalogue.

use super::{MAX_ID_LENGTH, MAX_ITEMS, MAX_VOCAB_SIZE};

/// A catalogue, or a mask over one, could not be made. Items count from 0.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message explains its fields")]
pub enum CatalogError {
    #[error("the catalogue has no items")]
    Empty,
    #[error("item {item} has an empty ID")]
    #[non_exhaustive]
    EmptyId { item: usize },
    #[error("item {item} has an ID of {length} tokens; the limit is {MAX_ID_LENGTH}")]
    #[non_exhaustive]
    IdTooLong { item: usize, length: usize },
    #[error(
        "item {item} has token {token} at level {level}; tokens must be below {MAX_VOCAB_SIZE}"
    )]
    #[non_exhaustive]
    TokenTooLarge { item: usize, level: usize, token: u32 },
    #[error("the catalogue has more than {MAX_ITEMS} items, which is the limit")]
    TooManyItems,
    #[error("{tokens} tokens do not divide into IDs of length {length}")]
    #[non_exhaustive]
    UnevenTokens { tokens: usize, length: usize },
    #[error("expected an ID for each of {expected} items, got {got}")]
    #[non_exhaustive]
    IdCount { expected: usize, got: usize },
    #[error("there are {names} names for {vectors} vectors")]
    #[non_exhaustive]
    NameCount { names: usize, vectors: usize },
    #[error("item {item} has an empty name")]
    #[non_exhaustive]
    EmptyName { item: usize },
    #[error("items {first} and {second} are both named {name:?}")]
    #[non_exhaustive]
    DuplicateName { name: String, first: usize, second: usize },
    #[error("no item is named {name:?}")]
    #[non_exhaustive]
    UnknownItem { name: String },
    #[error("position {position} is past the end: the length is {len}")]
    #[non_exhaustive]
    OutOfRange { position: usize, len: usize },
    #[error("expected a mask of {expected} bits, got one of {got}")]
    #[non_exhaustive]
    MaskLength { expected: usize, got: usize },
    #[error("a mask of {len} bits takes {expected} words, got {got}")]
    #[non_exhaustive]
    MaskWords { len: usize, expected: usize, got: usize },
}
