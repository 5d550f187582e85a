//! `/health`, `/info` and `/metrics`.

use std::sync::Arc;

use axum::{Json, extract::State, http::header, response::IntoResponse};
use serde::Serialize;
use utoipa::ToSchema;

use super::app::App;
use crate::retrieve::{self, InputKind, QueryError, Search};

#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    /// Always `ok`: the server listens only once it has a model and an index.
    status: &'static str,
}

/// The model and the index that are being served, and the server's limits.
#[derive(Serialize, ToSchema)]
pub(super) struct Info {
    /// The release of burn-static.
    version: &'static str,
    /// The model's name in `/v2/models/{model}`.
    model: String,
    model_version: String,
    input: InputKind,
    /// Whether a query may ask for the next visit.
    predicts_visits: bool,
    /// The search algorithm for a query that does not choose one.
    search: Search,
    index_version: String,
    items: usize,
    /// The attributes that a `where` can test.
    attributes: Vec<String>,
    /// The number of names on the list of blocked items.
    blocked: usize,
    /// Why the files on disk are not the ones in use. Empty when they are.
    problems: Vec<String>,
    limits: Limits,
}

/// The limits on a request.
#[derive(Serialize, ToSchema)]
struct Limits {
    body_bytes: usize,
    queries: usize,
    top_k: usize,
    beam: usize,
    history: usize,
    exclude: usize,
    allow: usize,
    boost: usize,
    caps: usize,
    quotas: usize,
    budget: usize,
    where_bytes: usize,
    text_bytes: usize,
    /// The most hits that a request may ask for: its queries times their largest `top_k`.
    hits: usize,
    timeout_ms: u64,
}

impl Info {
    pub fn of(app: &App) -> Self {
        let live = app.live.current();
        let (index, ceilings) = (live.retriever.index(), app.settings.ceilings);
        Self {
            version: env!("CARGO_PKG_VERSION"),
            model: app.settings.name.clone(),
            model_version: live.retriever.model_version().into(),
            input: live.retriever.input_kind(),
            predicts_visits: live.retriever.predicts_visits(),
            search: live.retriever.default_search(),
            index_version: index.version(),
            items: index.items().len(),
            attributes: index.items().attribute_names().map(String::from).collect(),
            blocked: live.blocked.len(),
            problems: live.problems().cloned().collect(),
            limits: Limits {
                body_bytes: app.settings.max_body_bytes,
                queries: app.settings.queue,
                top_k: retrieve::MAX_TOP_K.min(ceilings.beam),
                beam: ceilings.beam,
                history: retrieve::MAX_HISTORY,
                exclude: retrieve::MAX_EXCLUDED,
                allow: retrieve::MAX_LISTED,
                boost: retrieve::MAX_LISTED,
                caps: retrieve::MAX_CAPS,
                quotas: retrieve::MAX_QUOTAS,
                budget: ceilings.budget,
                where_bytes: retrieve::MAX_WHERE_BYTES,
                text_bytes: retrieve::MAX_TEXT_BYTES,
                hits: app.settings.max_hits,
                timeout_ms: app.settings.timeout.as_millis() as u64,
            },
        }
    }
}

/// Check that the server is up.
#[utoipa::path(
    get, path = "/health", tag = "status",
    responses((status = 200, description = "The server is live", body = Health)),
)]
pub(super) async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Describe the model, the index and the limits.
#[utoipa::path(
    get, path = "/info", tag = "status", security((), ("token" = [])),
    responses(
        (status = 200, description = "What is being served", body = Info),
        (status = 401, description = "The token is missing or wrong", body = QueryError),
    ),
)]
pub(super) async fn info(State(app): State<Arc<App>>) -> Json<Info> {
    Json(Info::of(&app))
}

/// Report metrics to Prometheus.
#[utoipa::path(
    get, path = "/metrics", tag = "status", security((), ("token" = [])),
    responses(
        (status = 200, description = "The text format", body = String, content_type = "text/plain"),
        (status = 401, description = "The token is missing or wrong", body = QueryError),
    ),
)]
pub(super) async fn metrics(State(app): State<Arc<App>>) -> impl IntoResponse {
    let text = app.metrics.encode(&app);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}
