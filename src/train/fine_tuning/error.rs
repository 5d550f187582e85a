//! Why fine-tuning stopped.

use std::path::PathBuf;

use crate::{device::DeviceError, models::CheckpointError, train::TrainError};

/// A run did not start, or did not finish. What it last saved stays in its folder.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FineTuningError {
    /// A setting is zero, negative or not finite.
    #[error("the {0} must be a positive number")]
    Setting(&'static str),
    /// The folder has files, which the run might overwrite.
    #[error("{} is not empty: choose another folder, or remove it", .0.display())]
    FolderInUse(PathBuf),
    /// There is nothing to learn from.
    #[error("no pair names an item of the index")]
    NoPairs,
    /// A query is too long, or has a token that the model lacks.
    #[error("query {query}: {cause}")]
    #[non_exhaustive]
    Query {
        /// Its start, in quotes.
        query: String,
        /// What is wrong with it.
        cause: CheckpointError,
    },
    /// The loss became NaN or infinite.
    #[error("the loss is not finite at step {step}: lower the learning rate")]
    #[non_exhaustive]
    Diverged {
        /// The step, from 1.
        step: usize,
    },
    /// The device failed.
    #[error("the device failed: {0}")]
    Device(String),
    /// The index does not suit the model, or the folder cannot be written.
    #[error(transparent)]
    Model(#[from] CheckpointError),
    /// The data do not suit the model's prompt or the index, or the settings do not suit the model.
    #[error("{reason}")]
    #[non_exhaustive]
    Data {
        /// What is wrong.
        reason: String,
    },
    /// What can stop any training, such as a folder that holds another run.
    #[error(transparent)]
    Train(TrainError),
}

impl FineTuningError {
    pub(super) fn data(reason: &str) -> Self {
        Self::Data { reason: reason.into() }
    }
}

impl From<TrainError> for FineTuningError {
    fn from(error: TrainError) -> Self {
        match error {
            TrainError::Diverged { step, .. } => Self::Diverged { step },
            TrainError::Execution { cause } => Self::Device(cause),
            TrainError::Device(DeviceError::Failed { cause }) => Self::Device(cause),
            TrainError::Write { path, cause } => CheckpointError::Write { path, cause }.into(),
            TrainError::Checkpoint(error) => error.into(),
            other => Self::Train(other),
        }
    }
}
