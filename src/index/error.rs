//! What can go wrong with an index on the host.

use std::{
    io,
    path::{Path, PathBuf},
};

use super::{DenseMask, MAX_NODES};
use crate::catalog::{CatalogError, MAX_VOCAB_SIZE};

/// An index could not be built, opened, saved or combined.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IndexError {
    /// The vocabulary size that was asked for is outside the limits.
    #[error("the vocabulary size must be from 1 to {MAX_VOCAB_SIZE}, got {got}")]
    #[non_exhaustive]
    VocabSize {
        /// The size that was asked for.
        got: usize,
    },
    /// An ID has a token that the vocabulary does not. Raise the vocabulary size, or leave it unset.
    #[error(
        "item {item:?} has token {token} at level {level}, outside the vocabulary of {vocab_size}"
    )]
    #[non_exhaustive]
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
    #[non_exhaustive]
    DenseDepth {
        /// The depth that was asked for.
        got: usize,
    },
    /// A dense level would be too large. Lower the dense depth, or leave it unset.
    #[error(
        "dense level {level} needs {cells} cells and the limit is {}: use a dense depth of at most {level}",
        DenseMask::MAX_CELLS
    )]
    #[non_exhaustive]
    DenseTooLarge {
        /// The level, from 0.
        level: usize,
        /// Its prefixes times the vocabulary.
        cells: usize,
    },
    /// The trie has more nodes than a 32-bit tensor can number. Split the catalogue.
    #[error("the trie passes the limit of {MAX_NODES} nodes at level {level}")]
    #[non_exhaustive]
    TooManyNodes {
        /// The level, from 0.
        level: usize,
    },
    /// The items do not make a catalogue, or a mask does not fit them.
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    /// Two indexes give one name different IDs. [`Index::update`](super::Index::update) takes the
    /// new one.
    #[error("item {item:?} has the ID {first:?} in the first index and {second:?} in the second")]
    #[non_exhaustive]
    IdsDiffer {
        /// The name of the first such item.
        item: String,
        /// Its ID in the first index.
        first: Vec<u32>,
        /// Its ID in the second.
        second: Vec<u32>,
    },
    /// Two indexes differ in a label, so their tokens may not mean the same. Build both alike.
    #[error(
        "the label {key:?} is {} in the first index and {} in the second",
        show_label(first),
        show_label(second)
    )]
    #[non_exhaustive]
    LabelsDiffer {
        /// The key of the first such label.
        key: String,
        /// Its value in the first index.
        first: Option<String>,
        /// Its value in the second.
        second: Option<String>,
    },
    /// A set operation would leave no item.
    #[error("no item would be left, and an index needs at least one")]
    NothingLeft,
    /// The index does not fit the layout of the STATIC authors' arrays.
    #[error("the STATIC authors' layout cannot hold this index: {reason}")]
    #[non_exhaustive]
    Export {
        /// What the layout needs.
        reason: String,
    },
    /// A prefix is empty, too long or outside the vocabulary for a [`DenseMask`].
    #[error("expected a prefix of 1 to {depth} tokens below {vocab_size}, got {prefix:?}")]
    #[non_exhaustive]
    Prefix {
        /// The prefix.
        prefix: Vec<u32>,
        /// The mask's vocabulary size.
        vocab_size: usize,
        /// The mask's depth.
        depth: usize,
    },
    /// Two [`DenseMask`]s differ in shape.
    #[error("expected a mask with the vocabulary size and depth {expected:?}, got {got:?}")]
    #[non_exhaustive]
    MaskShape {
        /// The first mask's vocabulary size and depth.
        expected: (usize, usize),
        /// The second's.
        got: (usize, usize),
    },
    /// The system could not read a file.
    #[error("cannot read {}: {cause}", path.display())]
    #[non_exhaustive]
    Read {
        /// The file.
        path: PathBuf,
        /// What the system reported.
        cause: io::Error,
    },
    /// The system could not write a file. Whatever was at the path is still whole.
    #[error("cannot write {}: {cause}", path.display())]
    #[non_exhaustive]
    Write {
        /// The file.
        path: PathBuf,
        /// What the system reported.
        cause: io::Error,
    },
    /// A file, or the bytes of one, cannot be used.
    #[error("{} {fault}", path.as_deref().unwrap_or(Path::new("the data")).display())]
    #[non_exhaustive]
    File {
        /// The file, unless the bytes came from memory.
        path: Option<PathBuf>,
        /// What is wrong with it.
        fault: FileFault,
    },
    /// The index contradicts itself. Build it again from its catalogue.
    #[error("the index is damaged: {reason}")]
    #[non_exhaustive]
    Invariant {
        /// The first fault found, and its place.
        reason: String,
    },
}

impl IndexError {
    pub(super) fn reading(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Read { path: path.into(), cause }
    }

    pub(super) fn writing(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Write { path: path.into(), cause }
    }
}

fn show_label(value: &Option<String>) -> String {
    value.as_ref().map_or("unset".into(), |value| format!("{:?}", format!("{value:.200}")))
}

impl From<FileFault> for IndexError {
    fn from(fault: FileFault) -> Self {
        Self::File { path: None, fault }
    }
}

/// Why a file cannot be used. Each message follows the file's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FileFault {
    /// It is a file of another kind. A catalogue has to be built into an index first.
    #[error("is not a {format}")]
    #[non_exhaustive]
    WrongFormat {
        /// What it should have been.
        format: &'static str,
    },
    /// A later release wrote it. Upgrade, or build the index again with this release.
    #[error(
        "has format version {got}, and the newest that this release reads is {supported}: upgrade burn-static"
    )]
    #[non_exhaustive]
    Newer {
        /// The newest version that this release reads.
        supported: u32,
        /// The file's version.
        got: u32,
    },
    /// Its end is missing, as after an interrupted copy.
    #[error("is truncated: expected at least {expected} bytes, got {got}")]
    #[non_exhaustive]
    Truncated {
        /// The size that the header calls for.
        expected: u64,
        /// The file's size.
        got: u64,
    },
    /// Its bytes changed after it was written. Copy or build it again.
    #[error("is damaged: expected the checksum {expected:08x}, got {got:08x}")]
    #[non_exhaustive]
    Checksum {
        /// The checksum that the file states.
        expected: u32,
        /// The checksum of its bytes.
        got: u32,
    },
    /// Its header or its arrays break the format's rules. Copy or build it again.
    #[error("is damaged: {reason}")]
    #[non_exhaustive]
    Malformed {
        /// The first fault found, and its place.
        reason: String,
    },
}

impl From<String> for FileFault {
    fn from(reason: String) -> Self {
        Self::Malformed { reason }
    }
}
