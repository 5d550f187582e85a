//! Why a query has no ranking, before that is put in words for its sender.

use super::{Query, QueryError};
use crate::search::SearchError;

/// Training needs the search's own error, to tell a model that has diverged.
pub(crate) enum Failure {
    /// The query never got to a search.
    Refused(QueryError),
    Search(SearchError),
    /// The memory is taken, and the search was not to wait for it.
    NoRoom,
}

impl Failure {
    pub fn explain(self, query: &Query) -> QueryError {
        let error = match self {
            Self::Refused(error) => return error,
            Self::NoRoom => return QueryError::busy("other searches have the memory"),
            Self::Search(SearchError::Stopped) => return QueryError::timed_out(),
            Self::Search(error) => error,
        };
        match (&error, query.sampling_field()) {
            (SearchError::TooManyCandidates { .. }, _) => QueryError::invalid("beam", error),
            // Sampling goes with neither nested IDs nor a length penalty.
            (SearchError::NestedIds { .. } | SearchError::Setting { .. }, Some(field)) => {
                QueryError::invalid(field, error)
            }
            // The search's own message has the query's place, which depends on its neighbours.
            (SearchError::NotFinite { level, .. }, _) => {
                QueryError::failed(format!("the model gave NaN or +inf at level {level}"))
            }
            _ => QueryError::failed(error),
        }
    }
}
