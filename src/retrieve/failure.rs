//! Why a query has no ranking, before that is put in words for its sender.

use super::{Query, QueryError};
use crate::{Error, ErrorKind};

/// Why a query has no ranking. It keeps the search's own error, which training needs to detect a
/// model that has diverged.
pub(crate) enum Failure {
    /// The query never got to a search.
    Refused(QueryError),
    Search(Error),
    /// Other searches hold the memory, and this search was not allowed to wait for it.
    NoRoom,
}

impl Failure {
    pub fn explain(self, query: &Query) -> QueryError {
        let error = match self {
            Self::Refused(error) => return error,
            Self::NoRoom => return QueryError::busy("other searches have the memory"),
            Self::Search(error) => error,
        };
        match (error.kind(), query.sampling_field()) {
            (ErrorKind::Stopped, _) => QueryError::timed_out(),
            // A level has too many candidates.
            (ErrorKind::Limit, _) => QueryError::invalid("beam", error),
            // Sampling goes with neither nested IDs nor a length penalty.
            (ErrorKind::Setting, Some(field)) => QueryError::invalid(field, error),
            // The search's own message has the query's place, which depends on its neighbours.
            (ErrorKind::NotFinite { level, .. }, _) => {
                QueryError::failed(format!("the model gave NaN or +inf at level {level}"))
            }
            _ => QueryError::failed(error),
        }
    }
}
