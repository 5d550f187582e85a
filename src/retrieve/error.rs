//! Why a query has no answer.

use std::fmt::Display;

use serde::Serialize;
use serde_json::Value;

use crate::{Error, ErrorKind, catalog::Items, table::excerpt};

/// The error of a single query that could not be answered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize)]
#[cfg_attr(feature = "http", derive(utoipa::ToSchema))]
#[error("{error}")]
pub struct QueryError {
    /// The query's `id`, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<Value>,
    /// The error message. It begins with the field's name if one field is at fault.
    error: String,
    /// The field of the query that is at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    #[serde(skip)]
    pub(crate) fault: Fault,
}

/// What is to blame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Query,
    Model,
    Time,
    /// Other work has taken the capacity that the query needs.
    Load,
}

impl QueryError {
    /// Creates an error for a query whose `field` is invalid.
    pub fn invalid(field: impl Into<String>, reason: impl Display) -> Self {
        let field = field.into();
        let error = format!("{field}: {reason}");
        Self { id: None, error, field: Some(field), fault: Fault::Query }
    }

    /// Creates an error for a query that is invalid as a whole, with no single field at fault.
    pub fn malformed(reason: impl Display) -> Self {
        Self { id: None, error: reason.to_string(), field: None, fault: Fault::Query }
    }

    /// Creates an error for a failure of the model or the device.
    pub fn failed(reason: impl Display) -> Self {
        Self { id: None, error: reason.to_string(), field: None, fault: Fault::Model }
    }

    /// The query's `field` names an attribute that the `items` do not have.
    pub(super) fn no_attribute(field: &str, attribute: &str, items: &Items) -> Self {
        let (name, names) = (excerpt(attribute), Vec::from_iter(items.attribute_names()));
        Self::invalid(field, format!("there is no attribute {name}; the items have {names:?}"))
    }

    pub(crate) fn timed_out() -> Self {
        Self { fault: Fault::Time, ..Self::failed("the query's time ran out before it had a hit") }
    }

    pub(crate) fn busy(reason: impl Display) -> Self {
        Self { fault: Fault::Load, ..Self::failed(reason) }
    }

    pub(crate) fn with_id(self, id: Option<Value>) -> Self {
        Self { id, ..self }
    }

    /// The [`id`](super::Query::id) of the query.
    pub fn id(&self) -> Option<&Value> {
        self.id.as_ref()
    }

    /// The JSON name of the field that is at fault, if there is one.
    pub fn field(&self) -> Option<&str> {
        self.field.as_deref()
    }

    /// Whether the query itself is at fault, so that sending it again would not help.
    pub fn is_invalid(&self) -> bool {
        self.fault == Fault::Query
    }
}

impl From<QueryError> for Error {
    fn from(error: QueryError) -> Self {
        let kind = match error.fault {
            Fault::Query => ErrorKind::Input,
            Fault::Model => ErrorKind::Model,
            Fault::Time => ErrorKind::Stopped,
            Fault::Load => ErrorKind::OutOfMemory,
        };
        Self::new(kind, error)
    }
}
