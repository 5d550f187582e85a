//! The Open Inference Protocol (KServe V2) over REST, with Triton's binary tensor extension, which
//! `tritonclient` uses unless it is told not to.

mod inputs;
mod outputs;

use std::sync::Arc;

use axum::{
    Json,
    extract::{FromRequestParts, Path, State},
    http::{HeaderMap, StatusCode, request::Parts},
    response::Response,
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    app::App,
    body::{self, Payload},
    error::Refusal,
    queries,
};
use crate::retrieve::QueryError;
use inputs::RequestInput;
use outputs::{InferenceResponse, RequestOutput};

/// The length of the JSON at the start of a body that goes on with binary tensors.
const JSON_LENGTH: &str = "inference-header-content-length";
/// The model does not change while the server runs. The index has a version of its own.
const MODEL_VERSION: &str = "1";

#[derive(Deserialize, ToSchema)]
struct InferenceRequest {
    id: Option<String>,
    parameters: Option<RequestParameters>,
    inputs: Vec<RequestInput>,
    /// All of them by default.
    outputs: Option<Vec<RequestOutput>>,
}

#[derive(Deserialize, ToSchema)]
struct RequestParameters {
    binary_data_output: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ServerLive {
    live: bool,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ServerReady {
    live: bool,
    ready: bool,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ModelReady {
    name: String,
    ready: bool,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ServerMetadata {
    name: &'static str,
    version: &'static str,
    extensions: Vec<&'static str>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ModelMetadata {
    name: String,
    versions: Vec<&'static str>,
    platform: &'static str,
    inputs: Vec<TensorMetadata>,
    outputs: Vec<TensorMetadata>,
}

#[derive(Serialize, ToSchema)]
struct TensorMetadata {
    name: &'static str,
    datatype: &'static str,
    shape: Vec<i64>,
}

/// A path that names the served model.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct Served {
    /// The model's name. `/versions/1` may follow it.
    #[param(example = "retriever")]
    model: String,
    #[param(ignore)]
    version: Option<String>,
}

impl FromRequestParts<Arc<App>> for Served {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let name = &app.settings.name;
        let path = Path::<Self>::from_request_parts(parts, app).await.ok().map(|path| path.0);
        let is_served = |path: &Self| {
            path.model == *name && path.version.as_ref().is_none_or(|v| v == MODEL_VERSION)
        };
        path.filter(is_served).ok_or_else(|| {
            let reason = format!("the only model is `{name}`, at version {MODEL_VERSION}");
            Refusal::new(StatusCode::NOT_FOUND, reason)
        })
    }
}

/// Check that the server is up.
#[utoipa::path(
    get, path = "/v2/health/live", tag = "inference",
    responses((status = 200, description = "It is", body = ServerLive)),
)]
pub(super) async fn live() -> Json<ServerLive> {
    Json(ServerLive { live: true })
}

/// Check that the server takes queries.
#[utoipa::path(
    get, path = "/v2/health/ready", tag = "inference",
    responses((status = 200, description = "It does", body = ServerReady)),
)]
pub(super) async fn ready() -> Json<ServerReady> {
    Json(ServerReady { live: true, ready: true })
}

/// Describe the server.
#[utoipa::path(
    get, path = "/v2", tag = "inference", security((), ("token" = [])),
    responses(
        (status = 200, description = "Its name and extensions", body = ServerMetadata),
        (status = 401, description = "The token is missing or wrong", body = QueryError),
    ),
)]
pub(super) async fn server_metadata() -> Json<ServerMetadata> {
    let (name, version) = (env!("CARGO_PKG_NAME"), env!("CARGO_PKG_VERSION"));
    Json(ServerMetadata { name, version, extensions: vec!["binary_tensor_data"] })
}

/// Describe the model's tensors.
#[utoipa::path(
    get, path = "/v2/models/{model}", tag = "inference", security((), ("token" = [])), params(Served),
    responses(
        (status = 200, description = "Its inputs and outputs", body = ModelMetadata),
        (status = "4XX", description = "No token, or no such model", body = QueryError),
    ),
)]
pub(super) async fn model_metadata(
    State(app): State<Arc<App>>,
    served: Served,
) -> Json<ModelMetadata> {
    Json(ModelMetadata {
        name: served.model,
        versions: vec![MODEL_VERSION],
        platform: "burn_static",
        inputs: inputs::metadata(app.live.current().retriever.input_kind()),
        outputs: outputs::metadata(),
    })
}

/// Check that the model takes queries.
#[utoipa::path(
    get, path = "/v2/models/{model}/ready", tag = "inference", security((), ("token" = [])),
    params(Served),
    responses(
        (status = 200, description = "It does", body = ModelReady),
        (status = "4XX", description = "No token, or no such model", body = QueryError),
    ),
)]
pub(super) async fn model_ready(served: Served) -> Json<ModelReady> {
    Json(ModelReady { name: served.model, ready: true })
}

/// Answer a batch of queries, given as tensors with a row for each.
#[utoipa::path(
    post, path = "/v2/models/{model}/infer", tag = "inference", security((), ("token" = [])),
    params(Served), request_body = InferenceRequest,
    responses(
        (status = 200, description = "A row for each query", body = InferenceResponse),
        (status = "4XX", description = "A bad request, or 429 for a full queue", body = QueryError),
        (status = 500, description = "The model failed", body = QueryError),
    ),
)]
pub(super) async fn infer(
    State(app): State<Arc<App>>,
    served: Served,
    headers: HeaderMap,
    payload: Payload,
) -> Result<Response, Refusal> {
    let (json, binary) = split(&headers, &payload)?;
    let request: InferenceRequest = body::parse(json)?;
    let all_binary = request.parameters.and_then(|parameters| parameters.binary_data_output);
    let wanted = outputs::choose(request.outputs.unwrap_or_default(), all_binary == Some(true))?;
    let queries = inputs::queries(request.inputs, binary, app.settings.queue)?;

    let retriever = app.live.current().retriever.clone();
    let outcomes = queries::ask(&app, &retriever, queries).await?;
    // A caller that would not see a failure in the `error` tensor gets it as the status.
    let is_hidden = !wanted.reports_errors() || outcomes.iter().all(Result::is_err);
    if let Some(error) = outcomes.iter().find_map(|row| row.as_ref().err()).filter(|_| is_hidden) {
        return Err(error.clone().into());
    }
    wanted.respond(served.model, request.id, retriever.index().version(), &outcomes)
}

fn split<'a>(headers: &HeaderMap, payload: &'a Payload) -> Result<(&'a [u8], &'a [u8]), Refusal> {
    let Some(length) = headers.get(JSON_LENGTH) else { return Ok((payload.text()?, &[])) };
    let length = length.to_str().ok().and_then(|length| length.parse().ok());
    length.and_then(|length| payload.bytes.split_at_checked(length)).ok_or_else(|| {
        let reason = format!("must be a number up to the body's {} bytes", payload.bytes.len());
        Refusal::invalid("Inference-Header-Content-Length", reason)
    })
}
