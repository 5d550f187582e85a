//! Reads a finished beam search from the device, in one transfer, and spells out its hits.

use std::{fmt, sync::Arc};

use burn::tensor::{Element, TensorData, Transaction};

use super::{
    BeamSearch, Hit, QueryResult, SearchError,
    hits::{self, Entry},
    resolved::Resolved,
};
use crate::{
    device::DeviceIndex,
    kernel::{HostOutputs, Outputs, State, plan::status},
    prefetch::prefetch,
};

pub(super) fn unreadable(error: impl fmt::Display) -> SearchError {
    SearchError::Execution { cause: error.to_string() }
}

/// Gives `read` each step's outputs on the host. From a device come only those that the hits take,
/// and with `for_proof` those that the proof takes too. The others stay empty.
pub(super) fn with_steps<T>(
    on: &DeviceIndex,
    history: &[Arc<State>],
    for_proof: bool,
    read: impl FnOnce(&[&HostOutputs]) -> T,
) -> Result<T, SearchError> {
    let (mut steps, mut on_device) = (Vec::with_capacity(history.len()), Vec::new());
    for step in history {
        match &**step {
            State::Host(beams) => steps.push(beams),
            State::Device(beams) => on_device.push(&**beams),
        }
    }
    let fetched = fetch(on, &on_device, for_proof)?;
    steps.extend(&fetched);
    Ok(read(&steps))
}

fn ends_ids(on: &DeviceIndex, level: usize) -> bool {
    !on.index().levels()[level].item_range().is_empty()
}

fn fetch(
    on: &DeviceIndex,
    steps: &[&Outputs],
    for_proof: bool,
) -> Result<Vec<HostOutputs>, SearchError> {
    if steps.is_empty() {
        return Ok(Vec::new());
    }
    let mut transaction = Transaction::default();
    for (level, &step) in steps.iter().enumerate() {
        let Outputs { tokens, parents, status, picked, scores, keys, nodes, .. } = step.clone();
        transaction = transaction.register(tokens).register(parents).register(status);
        if for_proof || ends_ids(on, level) {
            transaction = transaction.register(picked).register(scores);
            transaction = keys.into_iter().fold(transaction, Transaction::register);
        }
        if for_proof {
            transaction = transaction.register(nodes);
        }
    }
    let data = &mut transaction.try_execute().map_err(unreadable)?.into_iter();
    let read = |(level, step): (usize, &&Outputs)| {
        let (tokens, parents, status) = (next(data)?, next(data)?, next(data)?);
        let mut beams = HostOutputs { tokens, parents, status, ..HostOutputs::default() };
        if for_proof || ends_ids(on, level) {
            (beams.picked, beams.scores) = (next(data)?, next(data)?);
            beams.keys = step.keys.as_ref().map(|_| next(data)).transpose()?;
        }
        if for_proof {
            beams.nodes = next(data)?;
        }
        Ok(beams)
    };
    steps.iter().enumerate().map(read).collect()
}

fn next<E: Element>(data: &mut impl Iterator<Item = TensorData>) -> Result<Vec<E>, SearchError> {
    let data = data.next().ok_or_else(|| unreadable("a tensor is missing"))?;
    Ok(data.as_slice().map_err(unreadable)?.to_vec())
}

/// A selected node's step, and its row there.
#[derive(Clone, Copy)]
struct Selected {
    level: usize,
    row: usize,
}

pub(super) fn query_hits(
    search: &BeamSearch,
    on: &DeviceIndex,
    steps: &[&HostOutputs],
    query: usize,
    rules: &Resolved,
) -> QueryResult {
    if let Some(level) = steps.iter().position(|step| step.status[query] & status::FAILED != 0) {
        return Err(SearchError::NotFinite { query, level });
    }
    let index = on.index();
    let mut ids = Vec::new();
    let below_prefix = steps.iter().enumerate().skip(rules.forced.len().saturating_sub(1));
    for (level, step) in below_prefix.filter(|&(level, _)| ends_ids(on, level)) {
        let (width, scale) = (step.picked.len() / step.status.len(), search.penalty.at(level + 1));
        let drawn = step.keys.as_ref().filter(|_| search.sampling.is_some());
        let (nodes, ranks) = (&index.levels()[level], drawn.unwrap_or(&step.scores));
        for row in (query * width..(query + 1) * width).take_while(|&row| step.picked[row] >= 0) {
            let items = index.items_in(nodes, step.picked[row] as u32 - nodes.first_node);
            items.iter().take(1).for_each(prefetch);
            let (score, log_prob) = (scale.times(ranks[row]), step.scores[row]);
            ids.push(Entry::new(score, log_prob, items, Selected { level, row }));
        }
    }
    // In a pass of its own, so that the cache misses of a large index overlap.
    let mut found = Vec::with_capacity(ids.len());
    ids.into_iter().for_each(|id| id.split(rules, |entry| found.push(entry)));
    // The shorter ID and then the earlier beam win a tie.
    hits::keep_best(&mut found, search.hits());

    let spell = |entry: &Entry<Selected>| {
        let length = entry.at.level + 1;
        let mut numbers = Vec::with_capacity(length + entry.items.len());
        numbers.resize(length, 0);
        let mut row = entry.at.row;
        for level in (0..length).rev() {
            numbers[level] = on.map(level).code(steps[level].tokens[row] as u32);
            row = steps[level].parents[row] as usize;
        }
        Hit::new(numbers, entry, rules)
    };
    let mut hits: Vec<_> = found.iter().map(spell).collect();
    if search.sampling.is_some() {
        hits::order_drawn(&mut hits);
    }
    Ok(hits)
}
