//! `/admin`: reloading the files, and blocking items.

use std::sync::Arc;

use axum::{Json, extract::State, http::StatusCode};
use serde::{Deserialize, Deserializer, Serialize, de};
use utoipa::ToSchema;

use super::{
    app::App,
    body::{self, Payload},
    error::Refusal,
    live::Live,
    status::Info,
};
use crate::{
    Error,
    retrieve::{self, MAX_NAME_BYTES, QueryError, blocklist::Names},
};

/// Items, by name.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ItemNames {
    #[serde(deserialize_with = "names")]
    items: Vec<String>,
}

/// As in a query, an integer stands for its digits.
fn names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    retrieve::names(deserializer)?.ok_or_else(|| de::Error::custom("must be a list of names"))
}

/// The list of blocked items after a change.
#[derive(Serialize, ToSchema)]
pub(super) struct BlockReport {
    /// The number of names on the list.
    blocked: usize,
    /// The names in the request that the index does not have. A block also applies to later
    /// indexes.
    unknown_items: Vec<String>,
}

/// Read the index file, the list of blocked items and any new model now.
#[utoipa::path(
    post, path = "/admin/reload", tag = "admin", security(("admin_token" = [])),
    responses(
        (status = 200, description = "The files are in use", body = Info),
        (status = "4XX", description = "No admin token, or 409 for a file that was refused", body = QueryError),
    ),
)]
pub(super) async fn reload(State(app): State<Arc<App>>) -> Result<Json<Info>, Refusal> {
    change(&app, Live::reload).await?;
    Ok(Json(Info::of(&app)))
}

/// List the blocked items.
#[utoipa::path(
    get, path = "/admin/blocked", tag = "admin", security(("admin_token" = [])),
    responses(
        (status = 200, description = "Their names, sorted", body = ItemNames),
        (status = "4XX", description = "No admin token", body = QueryError),
    ),
)]
pub(super) async fn blocked(State(app): State<Arc<App>>) -> Json<ItemNames> {
    Json(ItemNames { items: app.live.current().blocked.iter().cloned().collect() })
}

/// Keep items out of every answer.
#[utoipa::path(
    post, path = "/admin/block", tag = "admin", security(("admin_token" = [])), request_body = ItemNames,
    responses(
        (status = 200, description = "The items are blocked", body = BlockReport),
        (status = "4XX", description = "A bad request, or 409 if the list cannot be changed", body = QueryError),
    ),
)]
pub(super) async fn block(
    State(app): State<Arc<App>>,
    payload: Payload,
) -> Result<Json<BlockReport>, Refusal> {
    edit(&app, &payload, Names::insert).await
}

/// Let blocked items into answers again.
#[utoipa::path(
    post, path = "/admin/unblock", tag = "admin", security(("admin_token" = [])), request_body = ItemNames,
    responses(
        (status = 200, description = "The items are not blocked", body = BlockReport),
        (status = "4XX", description = "A bad request, or 409 if the list cannot be changed", body = QueryError),
    ),
)]
pub(super) async fn unblock(
    State(app): State<Arc<App>>,
    payload: Payload,
) -> Result<Json<BlockReport>, Refusal> {
    edit(&app, &payload, |blocked, name| blocked.remove(&name)).await
}

async fn edit(
    app: &Arc<App>,
    payload: &Payload,
    apply: fn(&mut Names, String) -> bool,
) -> Result<Json<BlockReport>, Refusal> {
    let ItemNames { items } = payload.read(|bytes| body::parse(body::text(bytes)?)).await?;
    if let Some(bad) = items.iter().find(|name| !(1..=MAX_NAME_BYTES).contains(&name.len())) {
        let reason = format!("a name has from 1 to {MAX_NAME_BYTES} bytes, got {}", bad.len());
        return Err(Refusal::invalid("items", reason));
    }
    let report = change(app, move |live| {
        live.edit_blocked(|blocked| {
            items.iter().for_each(|name| _ = apply(blocked, name.clone()))
        })?;
        let now = live.current();
        let is_unknown = |name: &String| now.retriever.index().items().find(name).is_none();
        let unknown_items = items.into_iter().filter(is_unknown).collect();
        Ok(BlockReport { blocked: now.blocked.len(), unknown_items })
    });
    report.await.map(Json)
}

/// Runs `job` off the async threads. It is finished even if the client goes.
async fn change<T: Send + 'static>(
    app: &Arc<App>,
    job: impl FnOnce(&Live) -> Result<T, Error> + Send + 'static,
) -> Result<T, Refusal> {
    let app = app.clone();
    let outcome = tokio::task::spawn_blocking(move || job(&app.live)).await;
    outcome.map_err(Refusal::internal)?.map_err(|error| Refusal::new(StatusCode::CONFLICT, error))
}
