//! Why a query has no answer, and why there is no retriever.

use std::{error::Error, fmt::Display, path::PathBuf};

use serde::Serialize;

use crate::{ModelError, device::DeviceError};

/// Why one query has no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[error("{error}")]
pub struct QueryError {
    /// What is wrong, beginning with the field if one is to blame.
    error: String,
    /// The field of the query that is to blame.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    #[serde(skip)]
    invalid: bool,
}

impl QueryError {
    /// The query's `field` is to blame.
    pub fn invalid(field: impl Into<String>, reason: impl Display) -> Self {
        let field = field.into();
        Self { error: format!("{field}: {reason}"), field: Some(field), invalid: true }
    }

    /// The query is to blame, but no one field of it.
    pub fn malformed(reason: impl Display) -> Self {
        Self { error: reason.to_string(), field: None, invalid: true }
    }

    /// The model or the device is to blame.
    pub fn failed(reason: impl Display) -> Self {
        Self { error: reason.to_string(), field: None, invalid: false }
    }

    /// The field that is to blame, by its name in JSON.
    pub fn field(&self) -> Option<&str> {
        self.field.as_deref()
    }

    /// Whether the query is to blame, so that sending it again would not help.
    pub fn is_invalid(&self) -> bool {
        self.invalid
    }
}

/// A [`Retriever`](super::Retriever) could not be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RetrieveError {
    /// The model could not be loaded.
    #[error("cannot open the model {}: {cause}", model.display())]
    #[non_exhaustive]
    Open {
        /// Its folder or name.
        model: PathBuf,
        /// What is wrong with it.
        cause: Box<dyn Error + Send + Sync>,
    },
    /// The model refused the index. Build the index from IDs of the kind that the model learned.
    #[error("the index does not suit the model: {0}")]
    Unsuited(ModelError),
    /// The index does not fit the device.
    #[error(transparent)]
    Device(#[from] DeviceError),
}
