//! The errors that several of the search loops give.

use std::fmt::Display;

use super::{ModelError, watch::Stopped};
use crate::{Error, ErrorKind};

impl Error {
    pub(crate) fn model_failed(level: usize, cause: ModelError) -> Self {
        Self::of_model(ErrorKind::Model, format_args!("the model failed at level {level}"), cause)
    }

    pub(super) fn not_finite(query: usize, level: usize) -> Self {
        let message = format!("query {query} read a logit that is NaN or +inf at level {level}");
        Self::new(ErrorKind::NotFinite { query, level }, message)
    }

    pub(super) fn bad_rule(query: usize, reason: impl Display) -> Self {
        Self::input(format!("query {query}: {reason}"))
    }

    pub(crate) fn stopped() -> Self {
        Self::new(ErrorKind::Stopped, "the search was stopped before it had a result")
    }
}

impl From<Stopped> for Error {
    fn from(_: Stopped) -> Self {
        Self::stopped()
    }
}
