//! Beam search that returns only items that exist.
#![doc = include_str!("../../docs/search.md")]

mod beams;
mod error;
mod exclusions;
mod gates;
mod hits;
mod model;
mod options;
mod rules;

pub use beams::Beams;
pub use error::SearchError;
pub use hits::{Hit, QueryResult};
pub use model::{Model, ModelError, Step};
pub use options::{BeamSearch, Scoring};
pub use rules::Rules;

/// The widest beam.
pub const MAX_BEAM: usize = 16_384;
/// The most items that one query may exclude. A [`Filter`](crate::Filter) has no such limit.
pub const MAX_EXCLUDED: usize = 10_000;
