//! What can go wrong with a tokenizer and its files.

use std::{io, path::PathBuf};

use crate::{
    catalog::{CatalogError, MAX_ID_LENGTH, ReadError},
    hub::HubError,
};

/// A checkpoint's files cannot be found or read, or a text or index does not suit a tokenizer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TextError {
    /// The name is neither a folder nor of the form `OWNER/MODEL[@REVISION][:FOLDER]`.
    #[error("{} is neither a folder nor a hub name such as google/flan-t5-small (OWNER/MODEL[@REVISION][:FOLDER])", name.display())]
    #[non_exhaustive]
    NoSuchCheckpoint {
        /// The name that was given.
        name: PathBuf,
    },
    /// The folder or hub repository lacks a file.
    #[error("{name} has no {file}{advice}")]
    #[non_exhaustive]
    MissingFile {
        /// The checkpoint.
        name: String,
        /// The file.
        file: String,
        /// How to get it, if known.
        advice: &'static str,
    },
    /// A download failed.
    #[error("there is no folder {name}, and its {file} did not download from the hub: {cause}")]
    #[non_exhaustive]
    Hub {
        /// The repository.
        name: String,
        /// The file.
        file: String,
        /// What went wrong.
        cause: String,
    },
    /// A file could not be read, or its copy in the hub's cache is damaged.
    #[error("cannot read {}: {cause}", path.display())]
    #[non_exhaustive]
    Read {
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// `tokenizer.json` is damaged, or the tokenizer failed on a text.
    #[error("the tokenizer of {name} failed: {cause}")]
    #[non_exhaustive]
    Tokenizer {
        /// The checkpoint.
        name: String,
        /// What `tokenizers` said.
        cause: String,
    },
    /// A Semantic ID token is not one of the tokenizer's. Use the tokenizer that was saved with
    /// the trained model, not that of the model it started from.
    #[error(
        "{token} is not a token of {name}: use the tokenizer of the model trained on these IDs"
    )]
    #[non_exhaustive]
    NotAToken {
        /// The token.
        token: String,
        /// The checkpoint.
        name: String,
    },
    /// The checkpoint has a `tokenizer.json` and a slow tokenizer, which differ on a text.
    #[error(
        "{name} has both a tokenizer.json and a slow tokenizer, which split {text} differently: give --use-fast=true or --use-fast=false, as training had `use_fast`"
    )]
    #[non_exhaustive]
    TwoTokenizers {
        /// The checkpoint.
        name: String,
        /// The start of the text.
        text: String,
    },
    /// A query's text is its whole prompt, and spells a control token.
    #[error(
        "it has the control token {token}: give --prompt or --chat, under which it stays text, or --trusted-prompts if texts are whole prompts from a trusted caller"
    )]
    #[non_exhaustive]
    ControlToken {
        /// The token.
        token: String,
    },
    /// An item's text makes no ID.
    #[error("the text of item {item:?} has {got} tokens, and must have from 1 to {MAX_ID_LENGTH}")]
    #[non_exhaustive]
    IdLength {
        /// The start of the item's name.
        item: String,
        /// The number of tokens.
        got: usize,
    },
    /// The catalogue's file could not be read.
    #[error(transparent)]
    CatalogFile(#[from] ReadError),
    /// The tokens are past a catalogue's limits.
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    /// The index holds another tokenizer's tokens. Build it again with this one.
    #[error(
        "the index was built with the tokenizer of {expected}, which differs from that of {got}"
    )]
    #[non_exhaustive]
    OtherTokenizer {
        /// The tokenizer that the index records.
        expected: String,
        /// The tokenizer in use.
        got: String,
    },
    /// The index holds codes, not tokens of a text.
    #[error("the index records no tokenizer: build it with `--tokenizer`")]
    NoTokenizer,
    /// The template of an ID or of a prompt is faulty, or failed on a query.
    #[error("{name}: {reason}")]
    #[non_exhaustive]
    Template {
        /// Which template.
        name: &'static str,
        /// What is wrong, and where.
        reason: String,
    },
}

impl From<HubError> for TextError {
    fn from(error: HubError) -> Self {
        match error {
            HubError::NoSuchCheckpoint { name } => Self::NoSuchCheckpoint { name },
            HubError::MissingFile { name, file, advice } => {
                Self::MissingFile { name, file, advice }
            }
            HubError::Download { name, file, cause } => Self::Hub { name, file, cause },
            HubError::Read { path, cause } => Self::Read { path, cause },
        }
    }
}
