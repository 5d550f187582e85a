//! What can go wrong with a checkpoint.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::{device::DeviceError, hub::HubError, text::TextError};

/// A Hugging Face checkpoint cannot be opened or saved, or an input does not suit it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CheckpointError {
    /// The checkpoint's files or its tokenizer are at fault.
    #[error(transparent)]
    Text(#[from] TextError),
    /// The checkpoint is not a model that generates, or has a setting that is not supported.
    #[error("unsupported architecture: {field} is {got} in config.json, expected {expected}")]
    #[non_exhaustive]
    Unsupported {
        /// The field of `config.json`.
        field: &'static str,
        /// Its value, as JSON.
        got: String,
        /// The values that work.
        expected: &'static str,
    },
    /// A file is damaged, or is not what its name says.
    #[error("{}: {reason}", path.display())]
    #[non_exhaustive]
    Malformed {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        reason: String,
    },
    /// The weights lack a tensor that `config.json` calls for.
    #[error("{}: the checkpoint has no tensor {name}", path.display())]
    #[non_exhaustive]
    MissingTensor {
        /// The file of weights, or the list of its shards.
        path: PathBuf,
        /// The tensor.
        name: String,
    },
    /// The weights and `config.json` disagree.
    #[error(
        "{}: tensor {name} has shape {got:?}, but config.json calls for {expected:?}",
        path.display()
    )]
    #[non_exhaustive]
    TensorShape {
        /// The file that holds the tensor.
        path: PathBuf,
        /// The tensor.
        name: String,
        /// The shape that follows from `config.json`.
        expected: Vec<usize>,
        /// The stored shape.
        got: Vec<usize>,
    },
    /// A tensor is quantised, or holds no floats.
    #[error("{}: tensor {name} has type {got}, expected F32, F16, BF16 or F64", path.display())]
    #[non_exhaustive]
    TensorType {
        /// The file that holds the tensor.
        path: PathBuf,
        /// The tensor.
        name: String,
        /// The stored type.
        got: String,
    },
    /// The weights have a part that the architecture lacks, so that it would give other scores.
    #[error(
        "{}: unsupported architecture: tensor {name} is no part of the model in config.json",
        path.display()
    )]
    #[non_exhaustive]
    ExtraTensor {
        /// The file that holds the tensor.
        path: PathBuf,
        /// The tensor.
        name: String,
    },
    /// A token has no embedding. Tokens were added without `resize_token_embeddings`.
    #[error("token {token} is outside the model's vocabulary of {vocab_size}")]
    #[non_exhaustive]
    TokenOutsideVocab {
        /// The token.
        token: u32,
        /// The number of embeddings.
        vocab_size: usize,
    },
    /// An input has no tokens, or too many.
    #[error("the input has {got} tokens, and must have from 1 to {limit}")]
    #[non_exhaustive]
    InputLength {
        /// Its length, the end token included.
        got: usize,
        /// The most tokens.
        limit: usize,
    },
    /// A setting of the search is past what the model can take.
    #[error("{name} is {got}, and must be from 1 to {limit} for this model")]
    #[non_exhaustive]
    Limit {
        /// The setting.
        name: &'static str,
        /// Its value.
        got: usize,
        /// The most that it may be.
        limit: usize,
    },
    /// Weights in another precision than f32 were asked for what they cannot do.
    #[error("weights in {name} {reason}")]
    #[non_exhaustive]
    Precision {
        /// The precision, such as `int8`.
        name: &'static str,
        /// What they cannot do, and what to do instead.
        reason: &'static str,
    },
    /// The device could not take the weights.
    #[error(transparent)]
    Device(#[from] DeviceError),
    /// A file of the checkpoint could not be written.
    #[error("cannot write {}: {cause}", path.display())]
    #[non_exhaustive]
    Write {
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
}

impl CheckpointError {
    pub(crate) fn malformed(path: &Path, reason: impl ToString) -> Self {
        Self::Malformed { path: path.into(), reason: reason.to_string() }
    }
}

impl From<HubError> for CheckpointError {
    fn from(error: HubError) -> Self {
        Self::Text(error.into())
    }
}
