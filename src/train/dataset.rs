//! The data that a model is trained or measured on.

use super::Interactions;
#[cfg(feature = "checkpoints")]
use super::Pairs;

/// The data to train or evaluate on: a log or pairs. A function that takes `impl Into<Dataset>`
/// accepts a reference to either.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Dataset<'a> {
    /// A log of interactions, for a model that reads a history.
    Log(&'a Interactions),
    /// Pairs of a query and an item, for a model that reads text.
    #[cfg(feature = "checkpoints")]
    Pairs(&'a Pairs),
}

impl<'a> From<&'a Interactions> for Dataset<'a> {
    fn from(log: &'a Interactions) -> Self {
        Self::Log(log)
    }
}

#[cfg(feature = "checkpoints")]
impl<'a> From<&'a Pairs> for Dataset<'a> {
    fn from(pairs: &'a Pairs) -> Self {
        Self::Pairs(pairs)
    }
}

#[cfg(feature = "checkpoints")]
impl super::pairs::Pair {
    pub(super) fn to_query(&self) -> crate::retrieve::Query {
        use crate::retrieve::Query;
        self.messages.clone().map_or_else(|| Query::from_text(&self.query), Query::from_messages)
    }
}
