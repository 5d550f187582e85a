//! Spells out the hits of a finished beam search.

use super::{
    BeamSearch, Hit, QueryResult,
    hits::{self, Entry},
    resolved::Resolved,
};
use crate::{
    Error,
    device::DeviceIndex,
    kernel::{HostOutputs, plan::status},
    prefetch::prefetch,
};

fn ends_ids(on: &DeviceIndex, level: usize) -> bool {
    !on.index().levels()[level].item_range().is_empty()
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
        return Err(Error::not_finite(query, level));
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
