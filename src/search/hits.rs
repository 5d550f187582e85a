//! Reads a finished search from the device, in one transfer, and spells out its hits.

use std::{fmt, sync::Arc};

use burn::tensor::{Element, TensorData, Transaction};

use super::{BeamSearch, SearchError, rules::Resolved};
use crate::{
    device::DeviceIndex,
    kernel::{
        HostOutputs, Outputs, State,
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
    history: &[Arc<State>],
) -> Result<Vec<QueryResult>, SearchError> {
    let (mut traces, mut on_device) = (Vec::with_capacity(history.len()), Vec::new());
    for step in history {
        match &**step {
            State::Host(beams) => traces.push(beams),
            State::Device(beams) => on_device.push(&**beams),
        }
    }
    let fetched = fetch(on, &on_device)?;
    traces.extend(&fetched);

    let hits = |(query, rules): (usize, Result<Option<Resolved>, SearchError>)| match rules? {
        Some(rules) => query_hits(search, on, &traces, query, &rules),
        None => Ok(Vec::new()),
    };
    Ok(queries.into_iter().enumerate().map(hits).collect())
}

fn ends_ids(on: &DeviceIndex, level: usize) -> bool {
    !on.index().levels()[level].item_range().is_empty()
}

/// What spelling the hits takes of each step. The other outputs stay empty.
fn fetch(on: &DeviceIndex, steps: &[&Outputs]) -> Result<Vec<HostOutputs>, SearchError> {
    if steps.is_empty() {
        return Ok(Vec::new());
    }
    let mut transaction = Transaction::default();
    for (level, &step) in steps.iter().enumerate() {
        let Outputs { tokens, parents, status, picked, scores, keys, .. } = step.clone();
        transaction = transaction.register(tokens).register(parents).register(status);
        if ends_ids(on, level) {
            transaction = transaction.register(picked).register(scores);
            transaction = keys.into_iter().fold(transaction, Transaction::register);
        }
    }
    let data = &mut transaction.try_execute().map_err(unreadable)?.into_iter();
    let read = |(level, step): (usize, &&Outputs)| {
        let (tokens, parents, status) = (next(data)?, next(data)?, next(data)?);
        let mut beams = HostOutputs { tokens, parents, status, ..HostOutputs::default() };
        if ends_ids(on, level) {
            (beams.picked, beams.scores) = (next(data)?, next(data)?);
            beams.keys = step.keys.as_ref().map(|_| next(data)).transpose()?;
        }
        Ok(beams)
    };
    steps.iter().enumerate().map(read).collect()
}

fn next<E: Element>(data: &mut impl Iterator<Item = TensorData>) -> Result<Vec<E>, SearchError> {
    let data = data.next().ok_or_else(|| unreadable("a tensor is missing"))?;
    Ok(data.as_slice().map_err(unreadable)?.to_vec())
}

fn query_hits(
    search: &BeamSearch,
    on: &DeviceIndex,
    traces: &[&HostOutputs],
    query: usize,
    rules: &Resolved,
) -> QueryResult {
    if let Some(level) = traces.iter().position(|step| step.status[query] & status::FAILED != 0) {
        return Err(SearchError::NotFinite { query, level });
    }
    let index = on.index();
    let mut found = Vec::new();
    let below_prefix = traces.iter().enumerate().skip(rules.forced.len().saturating_sub(1));
    for (level, step) in below_prefix.filter(|&(level, _)| ends_ids(on, level)) {
        let (width, scale) = (step.picked.len() / step.status.len(), search.scale(level + 1));
        let (nodes, ranks) = (&index.levels()[level], step.keys.as_ref().unwrap_or(&step.scores));
        for row in (query * width..(query + 1) * width).take_while(|&row| step.picked[row] >= 0) {
            let items = index.items_in(nodes, step.picked[row] as u32 - nodes.first_node);
            items.iter().take(1).for_each(prefetch);
            found.push(Found { rank: (ranks[row] * scale).max(FLOOR), level, row, items });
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
