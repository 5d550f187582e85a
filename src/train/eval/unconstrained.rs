//! Beam search that may leave the catalogue, for comparison. It selects on the host.

use rayon::prelude::*;

use super::{
    MetricsAt, TOP_K, Unconstrained,
    cases::{Case, Cases},
    ranker::Ranker,
};
use crate::{
    DeviceIndex, Error, Index, Model,
    index::TransitionMatrix,
    models::{
        History, Recommender,
        recommender::{
            Rows,
            columns::{Columns, LevelColumns},
        },
        tensors::ints,
    },
};

#[derive(Clone, Copy)]
struct Beam {
    /// Minus infinity once the beam has ended.
    score: f32,
    /// `None` once it has left the trie.
    node: Option<u32>,
    /// Its place among the query's beams of the step before.
    parent: usize,
    code: u32,
}

pub(super) fn measure<'a>(
    model: &Recommender,
    cases: &Cases<'a>,
    chosen: &[Case<'a>],
    Ranker { retriever, cutoffs, beam, .. }: Ranker,
    advance: &mut dyn FnMut(usize),
) -> Result<Unconstrained<MetricsAt>, Error> {
    let (index, mut ranks, mut ids, mut invalid) = (model.index(), Vec::new(), 0, 0);
    let columns = Columns::suiting(index);
    for batch in chosen.chunks((model.rows_per_search() / beam).max(1)) {
        let histories: Vec<_> =
            batch.iter().map(|case| model.history(&cases.history(case))).collect();
        let found = search(model, retriever.device_index(), &histories, &columns, beam)?;
        for (case, ends) in batch.iter().zip(found) {
            ids += ends.len().min(TOP_K);
            invalid += ends.iter().take(TOP_K).filter(|end| end.is_none()).count();
            let items = ends.iter().flat_map(|&end| match end {
                Some(node) => index.items_at(node).iter().copied().map(Some).collect(),
                None => vec![None],
            });
            ranks.push(cases.rank(case, items, cutoffs.depth()));
        }
        advance(batch.len());
    }
    let invalid_share = invalid as f64 / ids.max(1) as f64;
    Ok(Unconstrained { metrics: cutoffs.of_ranks(ranks), invalid_share })
}

/// For each history its best IDs, best first, as the nodes at which they end: `None` for an ID that
/// no item has. An ID ends where one of the catalogue does, or else at the greatest length.
fn search(
    model: &Recommender,
    index: &DeviceIndex,
    histories: &[History],
    columns: &Columns,
    width: usize,
) -> Result<Vec<Vec<Option<u32>>>, Error> {
    let failed = |level| move |cause| Error::model_failed(level, cause);
    let (host, device) = (index.index(), index.device());
    let mut state = model.start(histories).map_err(failed(0))?;
    let root = Beam { score: 0.0, node: Some(TransitionMatrix::ROOT), parent: 0, code: 0 };
    let mut queries = vec![(vec![root], Vec::new()); histories.len()];
    let mut beams_before = 1;
    for level in 0..host.max_length() {
        let beams = queries[0].0.len();
        let column = |cell: &dyn Fn(usize, &Beam) -> u32| {
            let rows = queries.iter().enumerate();
            let cells =
                rows.flat_map(|(query, (all, _))| all.iter().map(move |beam| cell(query, beam)));
            ints(cells.collect(), device)
        };
        let rows = Rows {
            level,
            tokens: column(&|_, beam| beam.code),
            parents: column(&|query, beam| (query * beams_before + beam.parent) as u32),
            nodes: column(&|_, beam| beam.node.unwrap_or(u32::MAX)),
        };
        // Codes that no ID has at this level would only make the comparison easier to win.
        let codes = match columns.of_level(level) {
            LevelColumns::Dense(_) => {
                LevelColumns::Dense(host.levels()[level].max_token as usize + 1)
            }
            used => used,
        };
        let logits = model.decode(&mut state, index, rows, codes).map_err(failed(level))?;

        let of_queries = logits.par_chunks(beams * codes.count());
        queries.par_iter_mut().zip(of_queries).for_each(|(query, logits)| {
            query.0 = extend(&query.0, logits, codes, width, host);
            let is_last = level + 1 == host.max_length();
            for beam in query.0.iter_mut().filter(|beam| beam.score > f32::NEG_INFINITY) {
                let end = beam.node.filter(|&node| !host.items_at(node).is_empty());
                if end.is_some() || is_last {
                    query.1.push((beam.score, end));
                }
                if end.is_some_and(|node| host.transitions().is_leaf(node)) {
                    beam.score = f32::NEG_INFINITY;
                }
            }
        });
        beams_before = beams;
    }
    let best_first = |(_, mut found): (_, Vec<(f32, Option<u32>)>)| {
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        found.into_iter().map(|(_, end)| end).collect()
    };
    Ok(queries.into_iter().map(best_first).collect())
}

/// The best `width` of all ways to add a code to one of `beams`.
fn extend(
    beams: &[Beam],
    logits: &[f32],
    columns: LevelColumns,
    width: usize,
    index: &Index,
) -> Vec<Beam> {
    let codes = columns.count();
    let mut scored = Vec::with_capacity(logits.len());
    for (beam, row) in beams.iter().zip(logits.chunks(codes)) {
        let top = row.iter().copied().fold(f32::NEG_INFINITY, f32::max);
        let total = top + row.iter().map(|logit| (logit - top).exp()).sum::<f32>().ln();
        let first = scored.len() as u32;
        scored.extend(row.iter().map(|logit| beam.score + logit - total).zip(first..));
    }
    let order = |a: &(f32, u32), b: &(f32, u32)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1));
    if scored.len() > width {
        scored.select_nth_unstable_by(width, order);
        scored.truncate(width);
    }
    scored.sort_unstable_by(order);
    let beam = |(score, cell): (f32, u32)| {
        let (parent, code) = (cell as usize / codes, columns.code(cell as usize % codes));
        let node = beams[parent].node.and_then(|node| index.transitions().next_node(node, code));
        Beam { score, node, parent, code }
    };
    scored.into_iter().map(beam).collect()
}
