//! Built-in models: a generative recommender, and support for Hugging Face checkpoints.

#[cfg(feature = "checkpoints")]
pub(crate) mod bart;
#[cfg(all(feature = "train", feature = "checkpoints"))]
pub(crate) mod bert;
mod device_thread;
pub(crate) mod dropout;
#[cfg(all(feature = "flex", any(feature = "checkpoints", feature = "train")))]
pub(crate) mod host;
#[cfg(feature = "checkpoints")]
pub(crate) mod llama;
pub(crate) mod recommender;
pub(crate) mod same_ids;
pub(crate) mod sharing;
#[cfg(feature = "checkpoints")]
pub mod t5;
pub(crate) mod tensors;
#[cfg(feature = "checkpoints")]
pub(crate) mod transformer;
pub(crate) mod weights;

pub(crate) use recommender::folder::SERVED_INDEX;
pub use recommender::{History, Recommender, RecommenderState};
#[cfg(feature = "checkpoints")]
pub use transformer::CheckpointState;

/// A folder has this file from a run's first weights to the run's end, so also after a kill.
#[cfg(any(feature = "http", feature = "train"))]
pub(crate) const UNFINISHED_RUN: &str = ".unfinished";
