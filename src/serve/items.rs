//! `GET /items`: finding items by their words, for the page.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Json,
    extract::{self, State, rejection::QueryRejection},
};
use serde::{Deserialize, Serialize};
use serde_json::Map;
use utoipa::{IntoParams, ToSchema};

use super::{app::App, error::Refusal};
use crate::{
    catalog::{Items, Value},
    retrieve::{QueryError, attributes_json},
};

/// A search reads the items in order, so none may run for long.
const TIME_LIMIT: Duration = Duration::from_millis(500);
const MAX_MATCHES: usize = 20;
const MAX_WORDS_BYTES: usize = 256;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Search {
    /// Words that must all occur in an item's name or text attributes, in any case.
    #[param(max_length = 256)]
    q: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Matches {
    /// At most 20 matches: the item of exactly that name, then others in catalogue order.
    items: Vec<Match>,
    /// False if more items match, or if the search stopped after half a second.
    complete: bool,
}

#[derive(Serialize, ToSchema)]
struct Match {
    item: String,
    #[schema(value_type = Object)]
    attributes: Map<String, serde_json::Value>,
}

/// Find items by name or title.
#[utoipa::path(
    get, path = "/items", tag = "retrieval", security((), ("token" = [])), params(Search),
    responses(
        (status = 200, description = "The first matches", body = Matches),
        (status = "4XX", description = "A bad request, or 429 for too many searches", body = QueryError),
    ),
)]
pub(super) async fn find(
    State(app): State<Arc<App>>,
    search: Result<extract::Query<Search>, QueryRejection>,
) -> Result<Json<Matches>, Refusal> {
    let words = search.map_err(|error| Refusal::invalid("q", error))?.0.q.unwrap_or_default();
    if words.len() > MAX_WORDS_BYTES {
        let reason = format!("has {} bytes; the limit is {MAX_WORDS_BYTES}", words.len());
        return Err(Refusal::invalid("q", reason));
    }
    let turn = app.item_searches.clone().try_acquire_owned();
    let turn = turn.map_err(|_| Refusal::busy("too many searches are under way"))?;
    let current = app.live.current();
    let (items, blocked) = (current.retriever.index().items().clone(), current.blocked.clone());
    let search = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        scan(&items, &words, |name| !blocked.contains(name))
    });
    search.await.map(Json).map_err(Refusal::internal)
}

fn scan(items: &Items, words: &str, is_offered: impl Fn(&str) -> bool) -> Matches {
    let (start, exact) =
        (Instant::now(), items.find(words.trim()).filter(|_| is_offered(words.trim())));
    let words: Vec<_> = words.split_whitespace().map(str::to_lowercase).collect();
    let (mut found, mut complete, mut text) = (Vec::from_iter(exact), true, String::new());
    for item in (0..items.len() as u32).filter(|&item| Some(item) != exact) {
        text.clear();
        text.push_str(&items.name(item).unwrap_or_default());
        let offered = is_offered(&text);
        for (_, value) in items.attributes(item) {
            if let Value::Text(value) = value {
                text.extend([" ", value]);
            }
        }
        let lower = text.to_lowercase();
        found.extend((offered && words.iter().all(|word| lower.contains(word))).then_some(item));
        if found.len() > MAX_MATCHES || item % 4096 == 4095 && start.elapsed() > TIME_LIMIT {
            complete = false;
            break;
        }
    }
    let describe = |item| Match {
        item: items.name(item).unwrap_or_default().into_owned(),
        attributes: attributes_json(items, item),
    };
    Matches { items: found.into_iter().take(MAX_MATCHES).map(describe).collect(), complete }
}
