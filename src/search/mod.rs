//! Beam search and exact search, which return only items that exist.
#![doc = include_str!("../../docs/search.md")]

mod beams;
pub(crate) mod by_level;
mod early_end;
mod error;
mod exact;
mod exclusions;
pub(crate) mod foreign;
mod gates;
mod hits;
mod host_step;
mod listed;
mod model;
mod options;
mod penalty;
mod place;
mod proof;
mod resolved;
mod rules;
pub(crate) mod schedule;
mod trace;
mod tree_beams;
mod tree_model;
mod walk;
pub(crate) mod watch;

use std::ops::RangeInclusive;

pub use beams::Beams;
pub use exact::ExactSearch;
pub use hits::{Hit, QueryResult, Ranking};
pub use host_step::HostStep;
pub use model::{Model, ModelError, Step};
pub use options::{BeamSearch, Scoring};
pub use rules::Rules;
pub use tree_model::{Children, Expansion, Prefix, TreeModel};

pub(crate) const PENALTIES: RangeInclusive<f32> = -10.0..=10.0;
pub(crate) const TEMPERATURES: RangeInclusive<f32> = 0.001..=1000.0;

/// The widest beam.
pub(crate) const MAX_BEAM: usize = 16_384;
/// The most items that one query may exclude. A [`Filter`](crate::Filter) has no such limit.
pub(crate) const MAX_EXCLUDED: usize = 10_000;
/// The most items in one query's allow list, and in its list of boosts.
pub(crate) const MAX_LISTED: usize = 10_000;
