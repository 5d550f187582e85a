//! Reading a request's body within the limits of size and time.

use std::{future::poll_fn, pin::Pin, sync::Arc};

use axum::{
    body::{Body, HttpBody},
    extract::{self, FromRequest},
    http::{StatusCode, header},
};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::{
    activity::{Activity, Busy},
    app::App,
    error::Refusal,
    request::Request,
};
use crate::retrieve::blocklist::json_text;

/// What a body may take once it is parsed, for each of its bytes: `1,` becomes a string of its own.
const PARSED_BYTES: usize = 32;
/// Parsing more than this would hold up the other connections.
const QUICK_BYTES: usize = 32 << 10;

/// A whole body, of any `Content-Type`: `curl -d` calls its JSON a form.
pub(super) struct Payload {
    bytes: Bytes,
    pub request: Arc<Request>,
    _busy: Option<Busy>,
}

/// Hyper drops a request's future, and so this, when its client hangs up.
impl Drop for Payload {
    fn drop(&mut self) {
        self.request.end();
    }
}

impl FromRequest<Arc<App>> for Payload {
    type Rejection = Refusal;

    async fn from_request(request: extract::Request, app: &Arc<App>) -> Result<Self, Refusal> {
        if request.headers().get(header::CONTENT_ENCODING).is_some_and(|name| name != "identity") {
            let status = StatusCode::UNSUPPORTED_MEDIA_TYPE;
            return Err(Refusal::of_field(status, "body", "must not be compressed"));
        }
        let patience = app.settings.client_timeout;
        let activity = request.extensions().get::<Arc<Activity>>().cloned();
        let (body, request) = (request.into_body(), Request::new(&app.memory.requests));
        let bytes =
            timeout(patience, Self::receive(body, &request, app)).await.map_err(|_| {
                let reason = format!("did not arrive within {patience:?}");
                Refusal::of_field(StatusCode::REQUEST_TIMEOUT, "body", reason)
            })??;
        request.hold(bytes.len() * PARSED_BYTES, "body")?;
        Ok(Self { bytes: bytes.into(), request, _busy: activity.map(|activity| activity.busy()) })
    }
}

impl Payload {
    async fn receive(mut body: Body, request: &Request, app: &App) -> Result<Vec<u8>, Refusal> {
        let limit = app.settings.max_body_bytes;
        let too_large = || {
            let reason = format!("is over the limit of {limit} bytes");
            Refusal::of_field(StatusCode::PAYLOAD_TOO_LARGE, "body", reason)
        };
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let mut bytes = Vec::new();
        while let Some(frame) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
            let frame = frame.map_err(|error| Refusal::invalid("body", error))?;
            let Some(data) = frame.data_ref() else { continue };
            if bytes.len() + data.len() > limit {
                return Err(too_large());
            }
            // Only bytes that have arrived count, so that announcing a body takes nothing.
            request.hold(2 * data.len(), "body")?;
            bytes.extend_from_slice(data);
        }
        Ok(bytes)
    }

    /// What `parse` makes of the body.
    pub async fn read<T: Send + 'static>(
        &self,
        parse: impl FnOnce(&[u8]) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        // The memory stays reserved even if the client goes meanwhile.
        let (bytes, request) = (self.bytes.clone(), self.request.clone());
        aside(bytes.len() > QUICK_BYTES, move || Ok((parse(&bytes)?, request).0)).await
    }
}

/// Does `work`, on a thread of its own if it `is_long`. The few that serve connections must stay
/// free.
pub(super) async fn aside<T: Send + 'static>(
    is_long: bool,
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    match is_long {
        true => tokio::task::spawn_blocking(work).await.map_err(Refusal::internal)?,
        false => work(),
    }
}

pub(super) fn text(bytes: &[u8]) -> Result<&[u8], Refusal> {
    json_text(bytes).map_err(|reason| Refusal::invalid("body", reason))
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
