//! Why a server does not start, and why it refuses a request.

use std::{fmt::Display, io};

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};

use crate::{
    Error,
    retrieve::{Fault, QueryError},
};

pub(super) fn cannot_listen(cause: io::Error) -> Error {
    Error::io("cannot listen", cause)
}

/// The system refused a thread or a signal handler.
pub(super) fn cannot_run(cause: io::Error) -> Error {
    Error::io("cannot run the server", cause)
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
