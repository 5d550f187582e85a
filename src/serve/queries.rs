//! `POST /retrieve`, and the way from any route to the queue.

use std::sync::Arc;

use axum::{
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::{sync::oneshot, time::timeout_at};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ArrayBuilder, OneOfBuilder, Ref, RefOr, Schema},
};

use super::{
    app::App,
    body::{self, Payload},
    error::Refusal,
    metrics::Metrics,
    queue::Job,
    request::Request,
    waiting::{GRACE, Outcome, Waiting},
};
use crate::retrieve::{Answer, Fault, Query, QueryError, Retriever};

/// Serialising more hits than this would hold up the other connections.
const QUICK_HITS: usize = 500;

/// One query's answer, or why it has none.
pub(super) type Row = Result<Answer, QueryError>;

/// The answer to one query of a list, or why it has none.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Entry {
    Answer(Answer),
    Error(QueryError),
}

impl From<Row> for Entry {
    fn from(row: Row) -> Self {
        row.map_or_else(Self::Error, Self::Answer)
    }
}

/// One answer for a single query, or a list of answers for a list of queries.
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
        (status = 504, description = "The time ran out", body = QueryError),
    ),
)]
pub(super) async fn retrieve(
    State(app): State<Arc<App>>,
    payload: Payload,
) -> Result<Response, Refusal> {
    let (limit, retriever) = (app.settings.queue, app.live.current().retriever.clone());
    let (queries, is_list) = payload.read(move |bytes| parse(body::text(bytes)?, limit)).await?;
    let mut rows = ask(&app, &retriever, &payload.request, queries).await?;

    let (is_long, request) = (are_many(&rows), payload.request.clone());
    let answers = match is_list {
        true => Answers::Many(rows.into_iter().map(Entry::from).collect()),
        false => Answers::One(rows.remove(0)?),
    };
    let write = move || Ok(request.body(serde_json::to_vec(&answers).map_err(Refusal::internal)?));
    let json = body::aside(is_long, write).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], json).into_response())
}

/// The queries, and whether they came as a list.
fn parse(json: &[u8], limit: usize) -> Result<(Vec<Result<Query, QueryError>>, bool), Refusal> {
    if !json.starts_with(b"[") {
        return Ok((vec![Query::from_json(json)], false));
    }
    let list: Vec<&RawValue> =
        serde_json::from_slice(json).map_err(|error| Refusal::invalid("body", error))?;
    check_count("body", list.len(), limit)?;
    Ok((list.into_iter().map(|query| Query::from_json(query.get().as_bytes())).collect(), true))
}

/// Whether writing them takes long. Tensors are padded to the longest answer.
pub(super) fn are_many(rows: &[Row]) -> bool {
    rows.len() * rows.iter().flatten().map(|answer| answer.hits.len()).max().unwrap_or(0)
        > QUICK_HITS
}

/// More queries than the queue holds could never be taken, so they do not get a 429.
pub(super) fn check_count(field: &str, count: usize, limit: usize) -> Result<(), Refusal> {
    if count > limit {
        return Err(Refusal::invalid(field, format!("has {count} queries; the limit is {limit}")));
    }
    Ok(())
}

/// One row for each of `queries`, in order. Only the well-formed ones go to the model.
pub(super) async fn ask(
    app: &App,
    retriever: &Arc<Retriever>,
    request: &Arc<Request>,
    queries: Vec<Result<Query, QueryError>>,
) -> Result<Vec<Row>, Refusal> {
    let (count, limit) = (queries.len(), app.settings.max_hits);
    let top_k = queries.iter().flatten().map(Query::wanted).max().unwrap_or(0);
    if count * top_k > limit {
        let reason =
            format!("{count} queries of up to {top_k} pass the limit of {limit} hits in a request");
        return Err(Refusal::invalid("top_k", reason));
    }
    let (mut jobs, mut pending) = (Vec::new(), Vec::with_capacity(count));
    for query in queries {
        let waiting = query.and_then(|query| {
            let id = query.id.clone();
            Waiting::new(query, retriever, request, app.settings.timeout)
                .map_err(|it| it.with_id(id))
        });
        pending.push(waiting.map(Arc::new).map(|waiting| {
            let (reply, outcome) = oneshot::channel();
            jobs.push(Job { waiting: waiting.clone(), reply, may_pass: true });
            (waiting, outcome)
        }));
    }
    app.queue.submit(jobs)?;

    let (mut tally, mut rows) = (Tally { metrics: &app.metrics, left: count }, Vec::new());
    for query in pending {
        rows.push(tally.count(match query {
            Ok((waiting, outcome)) => {
                wait(&waiting, outcome).await.map_err(|it| it.with_id(waiting.query.id.clone()))
            }
            Err(error) => Err(error),
        }));
    }
    Ok(rows)
}

async fn wait(waiting: &Waiting, mut outcome: oneshot::Receiver<Outcome>) -> Outcome {
    let mut got = timeout_at(waiting.deadline().into(), &mut outcome).await;
    // The search ends with its current call, and may have hits to give.
    if got.is_err() && waiting.is_taken() {
        got = timeout_at((waiting.deadline() + GRACE).into(), outcome).await;
    }
    match got {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(_)) if !waiting.is_over() => Err(QueryError::failed("the model's thread has ended")),
        _ => Err(QueryError::timed_out()),
    }
}

/// Counts each query of a request once. Those that are left when it is dropped were abandoned.
struct Tally<'a> {
    metrics: &'a Metrics,
    left: usize,
}

impl Tally<'_> {
    fn count(&mut self, outcome: Outcome) -> Row {
        self.left -= 1;
        let answered = outcome.inspect_err(|error| {
            let kind = match error.fault {
                Fault::Query => "invalid",
                Fault::Time => "timed_out",
                Fault::Load => "refused",
                Fault::Model => {
                    tracing::error!(error = ?error.to_string(), "a query failed");
                    "failed"
                }
            };
            self.metrics.count_queries(kind, 1);
        })?;
        self.metrics.count_answer(&answered);
        Ok(answered.answer)
    }
}

impl Drop for Tally<'_> {
    fn drop(&mut self) {
        if self.left > 0 {
            self.metrics.count_queries("abandoned", self.left);
        }
    }
}
