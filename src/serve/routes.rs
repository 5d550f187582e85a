//! The table of routes, who may call each, and the OpenAPI document.

use std::{sync::Arc, time::Instant};

use axum::{
    Json, Router,
    extract::{MatchedPath, Request, State},
    http::{Method, StatusCode},
    middleware::{Next, from_fn_with_state},
    response::Response,
    routing::{get, post},
};
use utoipa::{
    OpenApi,
    openapi::{
        self,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::{admin, app::App, auth, error::Refusal, inference, items, page, queries, status};

pub(super) fn router(app: Arc<App>, is_loopback: bool) -> Router {
    let open = page::router()
        .route("/openapi.json", get(async || Json(document())))
        .route("/health", get(status::health))
        .route("/v2/health/live", get(inference::live))
        .route("/v2/health/ready", get(inference::ready));

    let mut guarded = Router::new()
        .route("/retrieve", post(queries::retrieve))
        .route("/items", get(items::find))
        .route("/info", get(status::info))
        .route("/metrics", get(status::metrics))
        .route("/v2", get(inference::server_metadata))
        .route("/v2/", get(inference::server_metadata));
    for model in ["/v2/models/{model}", "/v2/models/{model}/versions/{version}"] {
        guarded = guarded
            .route(model, get(inference::model_metadata))
            .route(&format!("{model}/ready"), get(inference::model_ready))
            .route(&format!("{model}/infer"), post(inference::infer));
    }

    let admin = Router::new()
        .route("/admin/reload", post(admin::reload))
        .route("/admin/blocked", get(admin::blocked))
        .route("/admin/block", post(admin::block))
        .route("/admin/unblock", post(admin::unblock));

    let mut all = open
        .merge(guarded.route_layer(from_fn_with_state(app.clone(), auth::require_token)))
        .merge(admin.route_layer(from_fn_with_state(app.clone(), auth::require_admin)))
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "no such route; see /openapi.json"))
        .method_not_allowed_fallback(async |method: Method| {
            Refusal::new(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("this route does not take {method}"),
            )
        });
    if is_loopback && app.settings.token.is_none() {
        all = all.layer(from_fn_with_state(app.clone(), auth::require_local_host));
    }
    all.layer(from_fn_with_state(app.clone(), observe)).with_state(app)
}

async fn observe(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let (start, method) = (Instant::now(), request.method().clone());
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let response = next.run(request).await;
    let route = matched.as_ref().map_or("other", MatchedPath::as_str);
    let (status, took) = (response.status(), start.elapsed());
    app.metrics.count_request(route, status, took);
    tracing::debug!(%method, route, status = status.as_u16(), ?took, "request");
    response
}

#[derive(OpenApi)]
#[openapi(
    info(description = "Constrained generative retrieval over HTTP."),
    paths(
        queries::retrieve,
        items::find,
        status::health,
        status::info,
        status::metrics,
        admin::reload,
        admin::blocked,
        admin::block,
        admin::unblock,
        inference::live,
        inference::ready,
        inference::server_metadata,
        inference::model_metadata,
        inference::model_ready,
        inference::infer,
    )
)]
struct Document;

fn document() -> openapi::OpenApi {
    let mut document = Document::openapi();
    for name in ["token", "admin_token"] {
        let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        document.components.get_or_insert_default().add_security_scheme(name, bearer);
    }
    document
}
