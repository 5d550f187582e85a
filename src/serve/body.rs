//! Reading a request's body within the limits of size and time.

use std::{future::poll_fn, pin::Pin, sync::Arc};

use axum::{
    body::{Body, HttpBody},
    extract::{FromRequest, Request},
    http::{StatusCode, header},
};
use serde::de::DeserializeOwned;
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use super::{app::App, error::Refusal};

/// A whole body, of any `Content-Type`: `curl -d` calls its JSON a form.
#[derive(Default)]
pub(super) struct Payload {
    pub bytes: Vec<u8>,
    /// The bytes' part of the budget, until the request has been answered.
    share: Option<OwnedSemaphorePermit>,
}

impl FromRequest<Arc<App>> for Payload {
    type Rejection = Refusal;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Refusal> {
        if request.headers().get(header::CONTENT_ENCODING).is_some_and(|name| name != "identity") {
            let status = StatusCode::UNSUPPORTED_MEDIA_TYPE;
            return Err(Refusal::of_field(status, "body", "must not be compressed"));
        }
        let patience = app.settings.client_timeout;
        timeout(patience, Self::read(request.into_body(), app)).await.map_err(|_| {
            let reason = format!("did not arrive within {patience:?}");
            Refusal::of_field(StatusCode::REQUEST_TIMEOUT, "body", reason)
        })?
    }
}

impl Payload {
    async fn read(mut body: Body, app: &App) -> Result<Self, Refusal> {
        let limit = app.settings.max_body_bytes;
        let too_large = || {
            let reason = format!("is over the limit of {limit} bytes");
            Refusal::of_field(StatusCode::PAYLOAD_TOO_LARGE, "body", reason)
        };
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let mut payload = Self::default();
        while let Some(frame) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
            let frame = frame.map_err(|error| Refusal::invalid("body", error))?;
            let Some(data) = frame.data_ref() else { continue };
            if payload.bytes.len() + data.len() > limit {
                return Err(too_large());
            }
            // Only bytes that have arrived count, so that announcing a body takes nothing.
            let more = (app.body_budget.clone().try_acquire_many_owned(data.len() as u32))
                .map_err(|_| Refusal::busy("too many large requests are under way"))?;
            match &mut payload.share {
                Some(share) => share.merge(more),
                None => payload.share = Some(more),
            }
            payload.bytes.extend_from_slice(data);
        }
        Ok(payload)
    }

    pub fn text(&self) -> Result<&[u8], Refusal> {
        json_text(&self.bytes).map_err(|reason| Refusal::invalid("body", reason))
    }
}

/// JSON without a byte order mark, which Windows tools add, and leading space.
pub(super) fn json_text(bytes: &[u8]) -> Result<&[u8], &'static str> {
    match bytes {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Err("it is in UTF-16, and must be in UTF-8"),
        [0xef, 0xbb, 0xbf, text @ ..] | text => Ok(text.trim_ascii_start()),
    }
}

/// Parses a JSON object. An error names the field.
pub(super) fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, Refusal> {
    // Serde would also take a list, as the fields in order.
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(Refusal::invalid("body", "must be a JSON object"));
    }
    let mut deserializer = serde_json::Deserializer::from_slice(json);
    let value = serde_path_to_error::deserialize(&mut deserializer).map_err(|error| {
        let path = error.path().to_string();
        Refusal::invalid(if [".", "?"].contains(&&*path) { "body" } else { &path }, error.inner())
    })?;
    deserializer.end().map_err(|error| Refusal::invalid("body", error))?;
    Ok(value)
}
