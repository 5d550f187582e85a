//! What a search finds.

use std::fmt;

use super::resolved::Resolved;
use crate::Error;

/// One query's hits, best first, or the error that the query failed with.
pub type QueryResult = Result<Vec<Hit>, Error>;

/// One query's hits, with how many are proven and how much work the model did for them.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Ranking {
    /// The hits, best first.
    pub hits: Vec<Hit>,
    /// How many of the first hits are certainly the best of all allowed items: nothing that the
    /// search did not see can score higher.
    pub proven: usize,
    /// The number of rows that the model was asked for: one for each expanded prefix, including the
    /// empty prefix.
    pub rows: usize,
    /// The number of model calls in which the query had a row.
    pub calls: usize,
    /// Whether there may be allowed items that the search did not weigh.
    pub(crate) may_lack_some: bool,
    /// Whether these are only the hits that an exact search had when its time ran out.
    pub(crate) was_stopped: bool,
}

impl Ranking {
    /// Makes a ranking. `unseen` bounds the score of anything not searched, and is +inf after
    /// sampling.
    pub(super) fn new(hits: Vec<Hit>, unseen: f32, rows: usize, calls: usize) -> Self {
        let proven = hits.partition_point(|hit| hit.score >= unseen);
        Self {
            hits,
            proven,
            rows,
            calls,
            may_lack_some: unseen > f32::NEG_INFINITY,
            was_stopped: false,
        }
    }
}

/// A search result: an ID from the catalogue, with its items and its score. Items that share an ID
/// but have different boosts are separate hits.
#[derive(Clone, PartialEq)]
pub struct Hit {
    /// The codes and then the items, in one allocation.
    numbers: Vec<u32>,
    length: usize,
    score: f32,
    log_prob: f32,
    /// How many hits were drawn before it, if it was drawn.
    draw: u32,
}

impl Hit {
    /// `numbers` holds the ID, and is best given with room for the items.
    pub(super) fn new(mut numbers: Vec<u32>, entry: &Entry<impl Sized>, rules: &Resolved) -> Self {
        let length = numbers.len();
        let belongs = |&&item: &&u32| rules.allows(item) && rules.boost(item) == entry.boost;
        numbers.extend(entry.items.iter().filter(|item| entry.items.len() == 1 || belongs(item)));
        Self { numbers, length, score: entry.score, log_prob: entry.log_prob, draw: 0 }
    }

    /// The same hit, with only this one of its items.
    #[cfg(feature = "retrieve")]
    pub(crate) fn of_only(&self, item: u32) -> Self {
        Self { numbers: [self.codes(), &[item]].concat(), ..*self }
    }

    #[cfg(feature = "retrieve")]
    pub(crate) fn draw(&self) -> u32 {
        self.draw
    }

    /// The numbers of the items that have this ID and that the query allows, in catalogue order.
    /// There is at least one. [`Index::items`](crate::Index::items) has their names and attributes.
    pub fn items(&self) -> &[u32] {
        &self.numbers[self.length..]
    }

    /// The ID, in the catalogue's codes.
    pub fn codes(&self) -> &[u32] {
        &self.numbers[..self.length]
    }

    /// Returns the ID, exactly as [`codes`](Self::codes) does. Under a [token
    /// map](crate::device::TokenMap) these numbers differ from the model's tokens, which
    /// [`Step::tokens`](super::Step::tokens) gives.
    pub fn tokens(&self) -> &[u32] {
        self.codes()
    }

    /// The score by which hits are ranked: [`log_prob`](Self::log_prob), after any length penalty,
    /// plus any boost.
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

/// A hit before it is spelled out. `T` says where it was found.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a, T> {
    pub score: f32,
    pub log_prob: f32,
    pub boost: f32,
    /// All items that have the ID, whether allowed or not.
    pub items: &'a [u32],
    pub at: T,
}

impl<'a, T: Copy> Entry<'a, T> {
    /// An ID with `score` before any boost.
    pub fn new(score: f32, log_prob: f32, items: &'a [u32], at: T) -> Self {
        Self { score, log_prob, boost: 0.0, items, at }
    }

    /// Gives `each` the ID's hits, best first: one for each boost that an allowed item has.
    pub fn split(self, rules: &Resolved, mut each: impl FnMut(Self)) {
        let boosted = |boost: f32| each(Self { score: self.score + boost, boost, ..self });
        let allowed = self.items.iter().filter(|&&item| rules.allows(item));
        let mut boosts = allowed.map(|&item| rules.boost(item));
        if !rules.is_boosted || self.items.len() == 1 {
            return boosts.next().into_iter().for_each(boosted);
        }
        let mut boosts: Vec<f32> = boosts.collect();
        boosts.sort_unstable_by(|a, b| b.total_cmp(a));
        boosts.dedup();
        boosts.into_iter().for_each(boosted);
    }
}

/// Keeps the best `count`. The sort is stable, so the earlier entry wins a tie.
pub(super) fn keep_best<T>(entries: &mut Vec<Entry<T>>, count: usize) {
    entries.sort_by(|a, b| b.score.partial_cmp(&a.score).unwrap_or(std::cmp::Ordering::Equal));
    entries.truncate(count);
}

/// Puts drawn hits, whose scores were their keys, in the order of their probabilities.
pub(super) fn order_drawn(hits: &mut [Hit]) {
    for (hit, draw) in hits.iter_mut().zip(0..) {
        (hit.score, hit.draw) = (hit.log_prob, draw);
    }
    hits.sort_by(|a, b| b.score.total_cmp(&a.score));
}
