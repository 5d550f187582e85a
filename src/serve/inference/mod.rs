//! The Open Inference Protocol (KServe V2) over REST, with Triton's binary tensor extension, which
//! `tritonclient` uses unless it is told not to.

mod inputs;
mod outputs;

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Json,
    extract::{FromRequestParts, Path, State},
    http::{HeaderMap, HeaderValue, StatusCode, request::Parts},
    response::Response,
};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{Map, Value};
use utoipa::{IntoParams, ToSchema};

use super::{
    app::App,
    body::{self, Payload},
    error::Refusal,
    queries,
};
use crate::retrieve::{Query, QueryError, Retriever};
use inputs::RequestInput;
use outputs::{InferenceResponse, RequestOutput, Wanted};

/// The length of the JSON at the start of a body that goes on with binary tensors.
const JSON_LENGTH: &str = "inference-header-content-length";
/// The version that Triton's clients ask for by habit. It stands for whichever is served.
const ANY_VERSION: &str = "1";

#[derive(Deserialize, ToSchema)]
struct InferenceRequest {
    id: Option<String>,
    parameters: Option<RequestParameters>,
    inputs: Vec<RequestInput>,
    /// The outputs to return. The default is all of them.
    outputs: Option<Vec<RequestOutput>>,
    /// Clients add fields of their own, such as `model_name`.
    #[serde(flatten)]
    #[schema(ignore)]
    others: BTreeMap<String, IgnoredAny>,
}

#[derive(Default, Deserialize, ToSchema)]
struct RequestParameters {
    binary_data_output: Option<bool>,
    /// Any field of a query, which then holds for every row.
    #[serde(flatten)]
    #[schema(value_type = HashMap<String, serde_json::Value>)]
    others: Map<String, Value>,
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
    versions: Vec<String>,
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

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct ModelPath {
    /// The model's name. `/versions/` may follow it, with its `model_version` or with 1 for any.
    #[param(example = "retriever")]
    model: String,
    #[param(ignore)]
    version: Option<String>,
}

/// The served model, for a path that names it.
pub(super) struct Served {
    model: String,
    /// The retriever whose version the path named, which a swap may since have replaced.
    pinned: Option<Arc<Retriever>>,
}

impl Served {
    fn retriever(&self, app: &App) -> Arc<Retriever> {
        self.pinned.clone().unwrap_or_else(|| app.live.current().retriever.clone())
    }
}

impl FromRequestParts<Arc<App>> for Served {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let (name, retriever) = (&app.settings.name, app.live.current().retriever.clone());
        let own = retriever.model_version();
        let path = Path::<ModelPath>::from_request_parts(parts, app).await.ok();
        match path.filter(|path| path.model == *name).as_ref().map(|path| path.version.as_deref()) {
            Some(None | Some(ANY_VERSION)) => Ok(Self { model: name.clone(), pinned: None }),
            Some(Some(version)) if version == own => {
                Ok(Self { model: name.clone(), pinned: Some(retriever) })
            }
            _ => {
                let reason = format!("the only model is `{name}`, at version {own}");
                Err(Refusal::new(StatusCode::NOT_FOUND, reason))
            }
        }
    }
}

/// Check that the server is up.
#[utoipa::path(
    get, path = "/v2/health/live", tag = "inference",
    responses((status = 200, description = "The server is live", body = ServerLive)),
)]
pub(super) async fn live() -> Json<ServerLive> {
    Json(ServerLive { live: true })
}

/// Check that the server takes queries.
#[utoipa::path(
    get, path = "/v2/health/ready", tag = "inference",
    responses(
        (status = 200, description = "The server takes queries", body = ServerReady),
        (status = 503, description = "The model is stuck in a call", body = ServerReady),
    ),
)]
pub(super) async fn ready(State(app): State<Arc<App>>) -> (StatusCode, Json<ServerReady>) {
    let (status, ready) = readiness(&app);
    (status, Json(ServerReady { live: true, ready }))
}

/// A full queue does not count, or an overload would take every replica out of service at once.
fn readiness(app: &App) -> (StatusCode, bool) {
    match app.running.is_stuck() {
        true => (StatusCode::SERVICE_UNAVAILABLE, false),
        false => (StatusCode::OK, true),
    }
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
    get, path = "/v2/models/{model}", tag = "inference", security((), ("token" = [])), params(ModelPath),
    responses(
        (status = 200, description = "Its inputs and outputs", body = ModelMetadata),
        (status = "4XX", description = "No token, or no such model", body = QueryError),
    ),
)]
pub(super) async fn model_metadata(
    State(app): State<Arc<App>>,
    served: Served,
) -> Json<ModelMetadata> {
    let retriever = served.retriever(&app);
    Json(ModelMetadata {
        name: served.model,
        versions: vec![retriever.model_version().into()],
        platform: "burn_static",
        inputs: inputs::metadata(retriever.input_kind()),
        outputs: outputs::metadata(),
    })
}

/// Check that the model takes queries.
#[utoipa::path(
    get, path = "/v2/models/{model}/ready", tag = "inference", security((), ("token" = [])),
    params(ModelPath),
    responses(
        (status = 200, description = "The model takes queries", body = ModelReady),
        (status = 503, description = "It is stuck in a call", body = ModelReady),
        (status = "4XX", description = "No token, or no such model", body = QueryError),
    ),
)]
pub(super) async fn model_ready(
    State(app): State<Arc<App>>,
    served: Served,
) -> (StatusCode, Json<ModelReady>) {
    let (status, ready) = readiness(&app);
    (status, Json(ModelReady { name: served.model, ready }))
}

/// Answer a batch of queries, given as tensors with a row for each.
#[utoipa::path(
    post, path = "/v2/models/{model}/infer", tag = "inference", security((), ("token" = [])),
    params(ModelPath), request_body = InferenceRequest,
    responses(
        (status = 200, description = "A row for each query", body = InferenceResponse),
        (status = "4XX", description = "A bad request, or 429 for a full queue", body = QueryError),
        (status = 500, description = "The model failed", body = QueryError),
        (status = 504, description = "The time ran out", body = QueryError),
    ),
)]
pub(super) async fn infer(
    State(app): State<Arc<App>>,
    served: Served,
    headers: HeaderMap,
    payload: Payload,
) -> Result<Response, Refusal> {
    let (length, limit) = (headers.get(JSON_LENGTH).cloned(), app.settings.queue);
    let Parsed { id, wanted, queries } =
        payload.read(move |bytes| parse(bytes, length, limit)).await?;

    let (retriever, request) = (served.retriever(&app), payload.request.clone());
    let rows = queries::ask(&app, &retriever, &request, queries).await?;
    // A caller that would not see a failure in the `error` tensor gets it as the status.
    let is_hidden = !wanted.reports_errors() || rows.iter().all(Result::is_err);
    if let Some(error) = rows.iter().find_map(|row| row.as_ref().err()).filter(|_| is_hidden) {
        return Err(error.clone().into());
    }
    let is_long = queries::are_many(&rows);
    body::aside(is_long, move || wanted.respond(served.model, id, &retriever, &rows, &request))
        .await
}

struct Parsed {
    id: Option<String>,
    wanted: Wanted,
    queries: Vec<Result<Query, QueryError>>,
}

fn parse(
    bytes: &[u8],
    json_length: Option<HeaderValue>,
    max_queries: usize,
) -> Result<Parsed, Refusal> {
    let (json, binary) = split(bytes, json_length)?;
    let request: InferenceRequest = body::parse(json)?;
    inputs::refuse_fields(request.others.keys())?;
    let RequestParameters { binary_data_output, others } = request.parameters.unwrap_or_default();
    let wanted =
        outputs::choose(request.outputs.unwrap_or_default(), binary_data_output == Some(true))?;
    let queries =
        inputs::queries(request.inputs, inputs::common_fields(others)?, binary, max_queries)?;
    Ok(Parsed { id: request.id, wanted, queries })
}

fn split(bytes: &[u8], json_length: Option<HeaderValue>) -> Result<(&[u8], &[u8]), Refusal> {
    let Some(length) = json_length else { return Ok((body::text(bytes)?, &[])) };
    let length = length.to_str().ok().and_then(|length| length.parse().ok());
    length.and_then(|length| bytes.split_at_checked(length)).ok_or_else(|| {
        let reason = format!("must be a number up to the body's {} bytes", bytes.len());
        Refusal::invalid("Inference-Header-Content-Length", reason)
    })
}
