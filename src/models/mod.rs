//! Ready models.

pub(crate) mod recommender;
#[cfg(feature = "t5")]
pub mod t5;
pub(crate) mod tensors;
pub(crate) mod weights;

pub(crate) use recommender::folder::SERVED_INDEX;
pub use recommender::{History, Recommender, RecommenderError, RecommenderState};
