//! The data that a model is trained or measured on.

use super::Interactions;
#[cfg(feature = "checkpoints")]
use super::Pairs;

/// A log or pairs. A function that takes `impl Into<Dataset>` takes a reference to either.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Dataset<'a> {
    /// For a model that reads a history.
    Log(&'a Interactions),
    /// For a model that reads text.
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
