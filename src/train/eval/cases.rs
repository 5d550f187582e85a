//! The held-out item of each user, and what came before it.

use super::Split;
use crate::{
    Index,
    models::{History, Recommender},
    search::MAX_EXCLUDED,
    train::Interactions,
};

/// One ranking to make.
#[derive(Clone, Copy)]
pub(super) struct Case<'a> {
    /// In the numbers of the interactions.
    before: &'a [u32],
    /// In the numbers of the index. `None` is a miss for every method.
    pub target: Option<u32>,
}

/// Turns cases into the numbers of the model's index.
pub(super) struct Cases<'a> {
    pub all: Vec<Case<'a>>,
    interactions: &'a Interactions,
    known: Vec<Option<u32>>,
    exclude_seen: bool,
}

impl<'a> Cases<'a> {
    pub fn new(
        interactions: &'a Interactions,
        index: &Index,
        split: Split,
        exclude_seen: bool,
    ) -> Self {
        let known = interactions.numbers_in(index);
        let case = |items: &'a Vec<u32>| {
            let at = items.len().checked_sub(if split == Split::Test { 1 } else { 2 })?;
            Some(Case { before: &items[..at], target: known[items[at] as usize] })
        };
        let all = interactions.users().iter().filter_map(case).collect();
        Self { all, interactions, known, exclude_seen }
    }

    pub fn history(&self, case: &Case, model: &Recommender) -> History {
        let names: Vec<_> = case.before.iter().map(|&item| self.interactions.name(item)).collect();
        model.history(&names)
    }

    /// The known items before the target, oldest first.
    pub fn before(&self, case: &Case<'a>) -> impl DoubleEndedIterator<Item = u32> {
        case.before.iter().filter_map(|&item| self.known[item as usize])
    }

    /// The items that no ranking for `case` may have, sorted.
    pub fn excluded(&self, case: &Case<'a>) -> Vec<u32> {
        let most = if self.exclude_seen { MAX_EXCLUDED } else { 0 };
        let mut seen: Vec<_> = self.before(case).rev().take(most).collect();
        seen.sort_unstable();
        seen.dedup();
        seen
    }

    /// The target's place among the first ten of `ranking` that are not excluded. `None` in a
    /// ranking is an ID without an item.
    pub fn rank(
        &self,
        case: &Case<'a>,
        ranking: impl Iterator<Item = Option<u32>>,
    ) -> Option<usize> {
        let (target, excluded) = (case.target?, self.excluded(case));
        let allowed =
            ranking.filter(|item| item.is_none_or(|item| excluded.binary_search(&item).is_err()));
        allowed.take(super::TOP_K).position(|item| item == Some(target))
    }
}
