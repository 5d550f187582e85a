//! What can go wrong in a search.

use super::{MAX_EXCLUDED, ModelError, watch::Stopped};
use crate::device::DeviceError;

/// A search, or one query of it, gave no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SearchError {
    /// A setting of the search is outside its limits.
    #[error("{name} must be {expected}, got {got}")]
    #[non_exhaustive]
    Setting {
        /// The setting.
        name: &'static str,
        /// What it may be.
        expected: String,
        /// What it is.
        got: String,
    },
    /// Each query needs its own [`Rules`](super::Rules).
    #[error("expected rules for each of {expected} queries, got {got}")]
    #[non_exhaustive]
    RuleCount {
        /// The number of queries.
        expected: usize,
        /// The number of rules.
        got: usize,
    },
    /// Sampling needs to know the probability of stopping at a node, which only an end token gives.
    #[error(
        "cannot sample: an ID of length {length} is a prefix of another; append an end token to every ID"
    )]
    #[non_exhaustive]
    NestedIds {
        /// The length of the shortest such ID.
        length: usize,
    },
    /// One step has more candidates than a 32-bit tensor can number. Narrow the beam.
    #[error("level {level} has {candidates} candidates for a query; the limit is {}", i32::MAX)]
    #[non_exhaustive]
    TooManyCandidates {
        /// The level, from 0.
        level: usize,
        /// The beams times the level's largest branch.
        candidates: usize,
    },
    /// The logits do not suit the index, or the step does not fit the device.
    #[error(transparent)]
    Device(#[from] DeviceError),
    /// The model returned an error.
    #[error("the model failed at level {level}: {cause}")]
    #[non_exhaustive]
    Model {
        /// The level, from 0.
        level: usize,
        /// The model's error.
        cause: ModelError,
    },
    /// The results could not be read from the device.
    #[error("the device failed during the search: {cause}")]
    #[non_exhaustive]
    Execution {
        /// What the runtime said.
        cause: String,
    },
    /// The query's time ran out, or its client left, before it had a hit to give.
    #[error("the search was stopped before it had a result")]
    Stopped,
    /// [`Beams::step`](super::Beams::step) was called although the search needs no more logits.
    #[error("the search has finished and takes no more logits")]
    Finished,
    /// [`Beams::finish`](super::Beams::finish) was called although the search needs more logits.
    #[error("the search still needs logits for level {level}")]
    #[non_exhaustive]
    Unfinished {
        /// The level, from 0.
        level: usize,
    },
    /// A logit that this query read was NaN or +inf. The other queries are untouched.
    #[error("query {query} read a logit that is NaN or +inf at level {level}")]
    #[non_exhaustive]
    NotFinite {
        /// The query's place in the batch.
        query: usize,
        /// The level, from 0.
        level: usize,
    },
    /// A query's filter comes from another index or device. Prepare it again for this one.
    #[error("the filter of query {query} was prepared for another index or device")]
    #[non_exhaustive]
    ForeignFilter {
        /// The query's place in the batch.
        query: usize,
    },
    /// A query's allow list or boosts are not valid, or do not go with the search's settings.
    #[error("query {query}: {reason}")]
    #[non_exhaustive]
    Rule {
        /// The query's place in the batch.
        query: usize,
        /// What is wrong.
        reason: String,
    },
    /// A query excludes too many items. Use a filter for them.
    #[error("query {query} excludes {got} items; the limit is {MAX_EXCLUDED}")]
    #[non_exhaustive]
    TooManyExcluded {
        /// The query's place in the batch.
        query: usize,
        /// The length of its list.
        got: usize,
    },
    /// A query excludes an item number that the index does not have.
    #[error("query {query} excludes item {item}, but the index has {items} items")]
    #[non_exhaustive]
    UnknownExcluded {
        /// The query's place in the batch.
        query: usize,
        /// The number.
        item: u32,
        /// The number of items.
        items: usize,
    },
}

impl From<Stopped> for SearchError {
    fn from(_: Stopped) -> Self {
        Self::Stopped
    }
}

impl SearchError {
    pub(super) fn execution(cause: impl ToString) -> Self {
        Self::Execution { cause: cause.to_string() }
    }
}
