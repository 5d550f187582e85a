//! Rankings by counting.

use std::{cmp::Reverse, collections::HashSet, sync::Arc};

use rayon::prelude::*;

use super::{
    Baselines, MetricsAt,
    cases::{Case, Cases},
    metrics::Cutoffs,
};
use crate::models::recommender::{
    counts::{Blend, Counts},
    followers::Followers,
};

/// PCTM's settings for Amazon Beauty, with `tau` rounded to the number of items.
const PCTM: Blend = Blend { weight: 1.0, decay: 0.6, prior: 1.0, ..Blend::OFF };

/// The items by how often they occur. It breaks the ties of every other ranking, and fills it up.
pub(super) struct Popularity {
    pub counts: Vec<usize>,
    /// Every item, the commonest first, and then in catalogue order.
    pub order: Vec<u32>,
}

impl Popularity {
    pub fn count(occurrences: impl Iterator<Item = u32>, items: usize) -> Self {
        let mut counts = vec![0; items];
        occurrences.for_each(|item| counts[item as usize] += 1);
        let mut order: Vec<_> = (0..items as u32).collect();
        order.sort_by_key(|&item| Reverse(counts[item as usize]));
        Self { counts, order }
    }

    fn place(&self, item: u32) -> impl Ord {
        (Reverse(self.counts[item as usize]), item)
    }

    /// Each of `all` once, those that it has most often first.
    pub fn commonest(&self, mut all: Vec<u32>) -> Vec<u32> {
        all.sort_unstable();
        let mut runs: Vec<_> = all.chunk_by(|a, b| a == b).collect();
        runs.sort_by_key(|run| (Reverse(run.len()), self.place(run[0])));
        runs.iter().map(|run| run[0]).collect()
    }

    /// `first`, and then the other items.
    pub fn after<'a>(&'a self, first: &'a [u32]) -> impl Iterator<Item = u32> {
        first.iter().chain(self.order.iter().filter(|item| !first.contains(item))).copied()
    }
}

/// `past` has the sequences that may be counted, and `recent` the popularity of the last days.
pub(super) fn counted(
    cases: &Cases,
    past: &[Vec<u32>],
    recent: Option<&Popularity>,
    items: usize,
    cutoffs: &Cutoffs,
) -> Baselines<MetricsAt> {
    let popular = Popularity::count(past.iter().flatten().copied(), items);
    let mut followers = vec![Vec::new(); items];
    for pair in past.iter().flat_map(|sequence| sequence.windows(2)) {
        followers[pair[0] as usize].push(pair[1]);
    }
    let followers: Vec<_> = followers.into_iter().map(|all| popular.commonest(all)).collect();
    let users: Vec<_> = past.iter().map(Vec::as_slice).collect();
    let pctm = Counts::new(Arc::new(Followers::count(&users, items, 0.0)), PCTM);

    let measure = |popular: &Popularity, first: &(dyn Fn(&[u32]) -> Vec<u32> + Sync)| {
        let rank = |case| {
            let first = first(&Vec::from_iter(cases.before(case)));
            cases.rank(case, popular.after(&first).map(Some), cutoffs.depth())
        };
        cutoffs.of_ranks(cases.all.par_iter().map(rank).collect::<Vec<_>>())
    };
    let by_counts = |history: &[u32]| {
        let mut scored = pctm.bonuses(history, None);
        scored.sort_by(|a, b| {
            b.value.total_cmp(&a.value).then(popular.place(a.item).cmp(&popular.place(b.item)))
        });
        scored.iter().map(|bonus| bonus.item).collect()
    };
    let after_last = |history: &[u32]| {
        history.last().map(|&last| followers[last as usize].clone()).unwrap_or_default()
    };
    let latest = recent.unwrap_or(&popular);
    Baselines {
        popularity: measure(&popular, &|_| Vec::new()),
        recent_popularity: recent.map(|recent| measure(recent, &|_| Vec::new())),
        buy_again: measure(latest, &|history| latest.commonest(history.to_vec())),
        transitions: measure(&popular, &after_last),
        co_occurrence: measure(&popular, &by_counts),
    }
}

/// How many items in a row tell that a history has reached the target of a test row.
const TELLING_RUN: usize = 4;

/// The histories of a test file's `rows`. Where a user has several rows, a later one holds the target
/// of an earlier one, so each history is cut where it repeats the end of some row.
pub(super) fn without_targets(rows: &[Vec<u32>]) -> impl Iterator<Item = &[u32]> {
    fn end(items: &[u32], most: usize) -> &[u32] {
        &items[items.len().saturating_sub(most)..]
    }
    // A window that has slid on may hold only the last few items of an earlier row.
    let ends_of = |row| (2..=TELLING_RUN).map(move |most| end(row, most));
    let ends: HashSet<_> = rows.iter().map(Vec::as_slice).flat_map(ends_of).collect();
    rows.iter().map(move |row| {
        let is_target = |at: &usize| ends.contains(end(&row[..=*at], TELLING_RUN));
        &row[..(0..row.len() - 1).find(is_target).unwrap_or(row.len() - 1)]
    })
}

/// The expectation for a random order of `pool`, which is sorted and has each target of `chosen`.
pub(super) fn random<'a>(
    cases: &Cases<'a>,
    chosen: &[Case<'a>],
    pool: &[u32],
    cutoffs: &Cutoffs,
) -> MetricsAt {
    let mut shares = vec![0.0; cutoffs.depth()];
    for case in chosen {
        let excluded = cases.excluded(case);
        if case.target.is_some_and(|target| !excluded.contains(&target)) {
            let left = pool.len()
                - excluded.iter().filter(|item| pool.binary_search(item).is_ok()).count();
            let chance = 1.0 / (left * chosen.len()) as f64;
            shares.iter_mut().take(left).for_each(|share| *share += chance);
        }
    }
    cutoffs.of_shares(&shares)
}
