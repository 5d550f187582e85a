//! Ready models.

pub(crate) mod recommender;
pub(crate) mod tensors;
pub(crate) mod weights;

pub(crate) use recommender::folder::SERVED_INDEX;
pub use recommender::{History, Recommender, RecommenderError, RecommenderState};
