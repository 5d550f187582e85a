//! Reads a finished search from the device, in one transfer, and spells out its hits.

use std::fmt;

use burn::tensor::{Element, TensorData, Transaction};

use super::{BeamSearch, SearchError, rules::Resolved};
use crate::{
    device::DeviceIndex,
    kernel::{
        Outputs,
        plan::{FLOOR, status},
        prefetch,
    },
};

/// One query's hits, best first, or why it has none.
pub type QueryResult = Result<Vec<Hit>, SearchError>;

/// An ID of the catalogue, with its items and its score.
#[derive(Clone, PartialEq)]
pub struct Hit {
    /// The tokens and then the items, in one allocation.
    numbers: Vec<u32>,
    length: usize,
    score: f32,
    log_prob: f32,
}

impl Hit {
    /// The items that have this ID and that the query allows, in catalogue order: at least one.
    /// [`Index::items`](crate::Index::items) has their names and attributes.
    pub fn items(&self) -> &[u32] {
        &self.numbers[self.length..]
    }

    /// The ID, in the catalogue's codes.
    pub fn tokens(&self) -> &[u32] {
        &self.numbers[..self.length]
    }

    /// What hits are ranked by: [`log_prob`](Self::log_prob), after any length penalty.
    pub fn score(&self) -> f32 {
        self.score
    }

    /// The sum of the tokens' log-probabilities.
    pub fn log_prob(&self) -> f32 {
        self.log_prob
    }
}

impl fmt::Debug for Hit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Hit").field("items", &self.items()).field("tokens", &self.tokens()))
            .field("score", &self.score)
            .finish()
    }
}

pub(super) fn unreadable(error: impl fmt::Display) -> SearchError {
    SearchError::Execution { cause: error.to_string() }
}

pub(super) fn values<E: Element>(data: &TensorData) -> Result<&[E], SearchError> {
    data.as_slice().map_err(unreadable)
}

/// One step's outputs on the host. The last three are empty at a level where no ID ends.
#[derive(Default)]
struct Trace<'a> {
    tokens: &'a [i32],
    parents: &'a [i32],
    status: &'a [i32],
    picked: &'a [i32],
    scores: &'a [f32],
    ranks: &'a [f32],
}

/// A selected node at which an ID ends.
struct Found<'a> {
    rank: f32,
    level: usize,
    row: usize,
    items: &'a [u32],
}

pub(super) fn collect(
    search: &BeamSearch,
    on: &DeviceIndex,
    queries: Vec<Result<Option<Resolved>, SearchError>>,
    history: Vec<Outputs>,
) -> Result<Vec<QueryResult>, SearchError> {
    let ends_ids = |level: usize| !on.index().levels()[level].item_range().is_empty();
    let (steps, mut transaction) = (history.len(), Transaction::default());
    for (level, step) in history.into_iter().enumerate() {
        transaction =
            transaction.register(step.tokens).register(step.parents).register(step.status);
        if ends_ids(level) {
            let ranks = step.keys.unwrap_or_else(|| step.scores.clone());
            transaction = transaction.register(step.picked).register(step.scores).register(ranks);
        }
    }
    let data =
        if steps == 0 { Vec::new() } else { transaction.try_execute().map_err(unreadable)? };

    let mut triples = data.as_chunks::<3>().0.iter();
    let mut traces = Vec::with_capacity(steps);
    while let Some([tokens, parents, status]) = triples.next() {
        let (tokens, parents, status) = (values(tokens)?, values(parents)?, values(status)?);
        let mut trace = Trace { tokens, parents, status, ..Trace::default() };
        if ends_ids(traces.len())
            && let Some([picked, scores, ranks]) = triples.next()
        {
            (trace.picked, trace.scores) = (values(picked)?, values(scores)?);
            trace.ranks = values(ranks)?;
        }
        traces.push(trace);
    }

    let hits = |(query, rules): (usize, Result<Option<Resolved>, SearchError>)| match rules? {
        Some(rules) => query_hits(search, on, &traces, query, &rules),
        None => Ok(Vec::new()),
    };
    Ok(queries.into_iter().enumerate().map(hits).collect())
}

fn query_hits(
    search: &BeamSearch,
    on: &DeviceIndex,
    traces: &[Trace],
    query: usize,
    rules: &Resolved,
) -> QueryResult {
    if let Some(level) = traces.iter().position(|step| step.status[query] & status::FAILED != 0) {
        return Err(SearchError::NotFinite { query, level });
    }
    let index = on.index();
    let mut found = Vec::new();
    for (level, step) in traces.iter().enumerate().skip(rules.forced.len().saturating_sub(1)) {
        let (width, scale) = (step.picked.len() / step.status.len(), search.scale(level + 1));
        let nodes = &index.levels()[level];
        for row in (query * width..(query + 1) * width).take_while(|&row| step.picked[row] >= 0) {
            let items = index.items_in(nodes, step.picked[row] as u32 - nodes.first_node);
            items.iter().take(1).for_each(prefetch);
            found.push(Found { rank: (step.ranks[row] * scale).max(FLOOR), level, row, items });
        }
    }
    // In a pass of its own, so that the cache misses of a large index overlap.
    found.retain(|found| found.items.iter().any(|&item| rules.allows(item)));
    // Stable, so the shorter ID and then the earlier beam win a tie.
    found.sort_by(|a, b| b.rank.partial_cmp(&a.rank).unwrap_or(std::cmp::Ordering::Equal));
    found.truncate(search.hits());

    let spell = |Found { rank, level, row, items }: Found| {
        let (length, log_prob) = (level + 1, traces[level].scores[row]);
        let mut numbers = Vec::with_capacity(length + items.len());
        numbers.resize(length, 0);
        (0..length).rfold(row, |row, level| {
            numbers[level] = on.map(level).code(traces[level].tokens[row] as u32);
            traces[level].parents[row] as usize
        });
        numbers.extend(items.iter().filter(|&&item| rules.allows(item)));
        let score = if search.sampling.is_some() { log_prob } else { rank };
        Hit { numbers, length, score, log_prob }
    };
    let mut hits: Vec<_> = found.into_iter().map(spell).collect();
    if search.sampling.is_some() {
        hits.sort_by(|a, b| b.score.total_cmp(&a.score));
    }
    Ok(hits)
}
