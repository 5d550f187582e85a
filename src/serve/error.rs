//! Why a server does not start, and why it refuses a request.

use std::{fmt::Display, io, path::PathBuf};

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};

use crate::{
    ModelError,
    index::IndexError,
    retrieve::{Fault, QueryError, RetrieveError, blocklist::ListError},
};

/// A server could not start, or could not take new files.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    /// A setting of [`Server`](super::Server) is out of range.
    #[error("{setting} must be {expected}")]
    #[non_exhaustive]
    Setting {
        /// The setting, in words.
        setting: &'static str,
        /// What it may be.
        expected: &'static str,
    },
    /// The address is taken, or is not one of this machine's.
    #[error("cannot listen: {0}")]
    Listen(io::Error),
    /// The index file is missing or damaged.
    #[error(transparent)]
    Index(#[from] IndexError),
    /// The index does not suit the model or the device.
    #[error(transparent)]
    Retrieve(#[from] RetrieveError),
    /// The function that was given to [`Server::open`](super::Server::open) failed.
    #[error(transparent)]
    Open(ModelError),
    /// The model is unfinished, or cannot answer.
    #[error("the model {} {reason}", model.display())]
    #[non_exhaustive]
    Model {
        /// Its folder.
        model: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// The list of blocked items cannot be read or written.
    #[error("the list of blocked items {}: {cause}", path.display())]
    #[non_exhaustive]
    Blocklist {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: io::Error,
    },
    /// A new model or index must fit beside the one in use, until the requests under way are answered.
    #[error("the new {what} needs {needed} MiB, and the memory budget has {limit} MiB for it")]
    #[non_exhaustive]
    Memory {
        /// `model` or `index`.
        what: &'static str,
        /// What loading it takes, in MiB.
        needed: usize,
        /// What the budget has, in MiB.
        limit: usize,
    },
    /// The model panicked when it was given an index.
    #[error("the model panicked on the new index")]
    ModelPanic,
    /// A fault has left the GPU unusable for this process. Start another.
    #[error("the device is lost, and the server must be started again: {cause}")]
    #[non_exhaustive]
    DeviceLost {
        /// What the runtime said.
        cause: String,
    },
    /// There is nothing to reload without [`Server::index_file`](super::Server::index_file).
    #[error("this server was started without an index file")]
    NoIndexFile,
    /// The system refused a thread or a signal handler.
    #[error("cannot run the server: {0}")]
    System(io::Error),
}

impl From<ListError> for ServeError {
    fn from(ListError { path, cause }: ListError) -> Self {
        Self::Blocklist { path, cause }
    }
}

/// An error response. Every route's body is that of a [`QueryError`].
#[derive(Debug)]
pub(super) struct Refusal {
    status: StatusCode,
    body: QueryError,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: impl Display) -> Self {
        Self { status, body: QueryError::malformed(reason) }
    }

    pub fn of_field(status: StatusCode, field: &str, reason: impl Display) -> Self {
        Self { status, body: QueryError::invalid(field, reason) }
    }

    pub fn invalid(field: &str, reason: impl Display) -> Self {
        Self::of_field(StatusCode::BAD_REQUEST, field, reason)
    }

    pub fn busy(reason: impl Display) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, reason)
    }

    pub fn internal(reason: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, reason)
    }
}

impl From<QueryError> for Refusal {
    fn from(body: QueryError) -> Self {
        let status = match body.fault {
            Fault::Query => StatusCode::BAD_REQUEST,
            Fault::Model => StatusCode::INTERNAL_SERVER_ERROR,
            Fault::Time => StatusCode::GATEWAY_TIMEOUT,
            Fault::Load => StatusCode::TOO_MANY_REQUESTS,
        };
        Self { status, body }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(self.body)).into_response();
        let (name, value) = match self.status {
            StatusCode::TOO_MANY_REQUESTS => (header::RETRY_AFTER, "1"),
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            // The rest of the body is unread, so the connection cannot carry another request.
            StatusCode::REQUEST_TIMEOUT | StatusCode::PAYLOAD_TOO_LARGE => {
                (header::CONNECTION, "close")
            }
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}
