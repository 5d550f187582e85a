//! `POST /retrieve`, and the way from any route to the queue.

use std::sync::Arc;

use axum::{Json, extract::State};
use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ArrayBuilder, OneOfBuilder, Ref, RefOr, Schema},
};

use super::{app::App, body::Payload, error::Refusal, queue::Outcome};
use crate::retrieve::{Answer, Query, QueryError, Retriever};

/// The answer to one query of a list, or why it has none.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Entry {
    Answer(Answer),
    Error(QueryError),
}

impl From<Outcome> for Entry {
    fn from(outcome: Outcome) -> Self {
        outcome.map_or_else(Self::Error, Self::Answer)
    }
}

/// An answer for a query, or a list for a list.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Answers {
    One(Answer),
    Many(Vec<Entry>),
}

/// The request's schema. Its queries are parsed one by one, so that a bad one fails alone.
struct Queries;

impl PartialSchema for Queries {
    fn schema() -> RefOr<Schema> {
        let query = || Ref::from_schema_name(Query::name());
        let list = ArrayBuilder::new().items(query());
        Schema::OneOf(OneOfBuilder::new().item(query()).item(list).build()).into()
    }
}

impl ToSchema for Queries {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        schemas.push((Query::name().into(), Query::schema()));
        Query::schemas(schemas);
    }
}

/// Answer a query, or a list of them.
#[utoipa::path(
    post, path = "/retrieve", tag = "retrieval", security((), ("token" = [])),
    request_body = Queries,
    responses(
        (status = 200, description = "In a list, a bad query has an error in its place", body = Answers),
        (status = "4XX", description = "A bad request, or 429 for a full queue", body = QueryError),
        (status = 500, description = "The model failed", body = QueryError),
    ),
)]
pub(super) async fn retrieve(
    State(app): State<Arc<App>>,
    payload: Payload,
) -> Result<Json<Answers>, Refusal> {
    let (json, retriever) = (payload.text()?, app.live.current().retriever.clone());
    if !json.starts_with(b"[") {
        let outcome = ask(&app, &retriever, vec![Query::from_json(json)]).await?.remove(0);
        return Ok(Json(Answers::One(outcome?)));
    }
    let list: Vec<&RawValue> =
        serde_json::from_slice(json).map_err(|error| Refusal::invalid("body", error))?;
    check_count("body", list.len(), app.settings.queue)?;
    let queries = list.into_iter().map(|query| Query::from_json(query.get().as_bytes())).collect();
    let outcomes = ask(&app, &retriever, queries).await?;
    Ok(Json(Answers::Many(outcomes.into_iter().map(Entry::from).collect())))
}

/// More queries than the queue holds could never be taken, so they do not get a 429.
pub(super) fn check_count(field: &str, count: usize, limit: usize) -> Result<(), Refusal> {
    if count > limit {
        return Err(Refusal::invalid(field, format!("has {count} queries; the limit is {limit}")));
    }
    Ok(())
}

/// One outcome for each of `queries`, in order. Only the well-formed ones go to the model.
pub(super) async fn ask(
    app: &App,
    retriever: &Arc<Retriever>,
    queries: Vec<Result<Query, QueryError>>,
) -> Result<Vec<Outcome>, Refusal> {
    let mut valid = Vec::new();
    let errors: Vec<_> =
        queries.into_iter().map(|query| query.map(|q| valid.push(q)).err()).collect();
    let mut replies = app.queue.submit(valid, retriever, &app.metrics)?.into_iter();

    let mut outcomes = Vec::with_capacity(errors.len());
    for error in errors {
        let outcome = match error {
            Some(error) => Err(error),
            None => {
                let lost = || Refusal::internal("the model's thread has ended");
                replies.next().ok_or_else(lost)?.await.map_err(|_| lost())?
            }
        };
        let kind = match &outcome {
            Ok(_) => "answered",
            Err(error) if error.is_invalid() => "invalid",
            Err(error) => {
                tracing::error!(error = ?error.to_string(), "a query failed");
                "failed"
            }
        };
        app.metrics.count_queries(kind, 1);
        outcomes.push(outcome);
    }
    Ok(outcomes)
}
