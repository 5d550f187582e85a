//! The held-out item of each user, and what came before it.

use super::{
    Split,
    ranker::{Outcome, Question, Ranker, RightItem},
};
use crate::{
    Error, Index,
    retrieve::{MAX_EXCLUDED, MAX_HISTORY, Query},
    train::Interactions,
};

/// One ranking to make.
#[derive(Clone, Copy)]
pub(super) struct Case<'a> {
    /// The place of its user, or of its row in a test file.
    pub user: usize,
    /// In the numbers of the interactions.
    pub before: &'a [u32],
    /// In the numbers of the index. `None` is a miss for every method.
    pub target: Option<u32>,
}

/// Turns cases into queries, and into the numbers of the model's index.
pub(super) struct Cases<'a> {
    pub all: Vec<Case<'a>>,
    interactions: &'a Interactions,
    known: Vec<Option<u32>>,
    exclude_seen: bool,
}

impl<'a> Cases<'a> {
    /// The rows of a test file have no splits.
    pub fn new(
        interactions: &'a Interactions,
        index: &Index,
        split: Split,
        exclude_seen: bool,
    ) -> Self {
        let from_end = if split == Split::Test || interactions.is_test_file { 1 } else { 2 };
        let place =
            |(user, items): (usize, &Vec<u32>)| Some((user, items.len().checked_sub(from_end)?));
        let places = interactions.users().iter().enumerate().filter_map(place);
        Self::at(interactions, index, places, exclude_seen)
    }

    /// Each of `places` is a user, and the place of a target among that user's items.
    pub fn at(
        interactions: &'a Interactions,
        index: &Index,
        places: impl IntoIterator<Item = (usize, usize)>,
        exclude_seen: bool,
    ) -> Self {
        let known = interactions.numbers_in(index);
        let case = |(user, at): (usize, usize)| {
            let items = &interactions.users()[user];
            Case { user, before: &items[..at], target: known[items[at] as usize] }
        };
        let all = places.into_iter().map(case).collect();
        Self { all, interactions, known, exclude_seen }
    }

    /// The index's number for one of the interactions' items.
    pub fn known(&self, item: u32) -> Option<u32> {
        self.known[item as usize]
    }

    /// Searches for each of `chosen` under the constraint.
    pub fn search(
        &self,
        chosen: &[Case<'a>],
        ranker: Ranker,
        advance: &mut dyn FnMut(usize),
    ) -> Result<Outcome, Error> {
        let question = |case: &Case<'a>| Question {
            query: self.query(case, ranker.retriever.index()),
            right: vec![RightItem { item: case.target, grade: 1.0 }],
        };
        ranker.rank(chosen.iter().map(question), false, advance).map_err(|unanswered| {
            let case = self.describe(&chosen[unanswered.place]);
            unanswered.into_error(case)
        })
    }

    pub fn describe(&self, case: &Case) -> String {
        let noun = if self.interactions.is_test_file { "test row" } else { "user" };
        format!("{noun} number {}", case.user + 1)
    }

    pub fn query(&self, case: &Case<'a>, index: &Index) -> Query {
        let seen = self.excluded(case).into_iter().filter_map(|item| index.items().name(item));
        Query::from_history(self.history(case)).exclude(seen)
    }

    /// The names before the target, oldest first, as far back as a query's history goes.
    pub fn history(&self, case: &Case) -> Vec<&'a str> {
        let latest = &case.before[case.before.len().saturating_sub(MAX_HISTORY)..];
        latest.iter().map(|&item| self.interactions.name(item)).collect()
    }

    /// The known items before the target, oldest first.
    pub fn before(&self, case: &Case<'a>) -> impl DoubleEndedIterator<Item = u32> {
        case.before.iter().filter_map(|&item| self.known(item))
    }

    /// The items that no ranking for `case` may have, sorted.
    pub fn excluded(&self, case: &Case<'a>) -> Vec<u32> {
        let most = if self.exclude_seen { MAX_EXCLUDED } else { 0 };
        let mut seen: Vec<_> = self.before(case).rev().take(most).collect();
        seen.sort_unstable();
        seen.dedup();
        seen
    }

    /// The target's place among the first `depth` of `ranking` that are not excluded. `None` in a
    /// ranking is an ID without an item.
    pub fn rank(
        &self,
        case: &Case<'a>,
        ranking: impl Iterator<Item = Option<u32>>,
        depth: usize,
    ) -> Option<usize> {
        let (target, excluded) = (case.target?, self.excluded(case));
        let allowed =
            ranking.filter(|item| item.is_none_or(|item| excluded.binary_search(&item).is_err()));
        allowed.take(depth).position(|item| item == Some(target))
    }
}
