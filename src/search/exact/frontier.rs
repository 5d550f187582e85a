//! The prefixes that one query may still expand.

use std::{cmp::Ordering, collections::BinaryHeap};

use crate::search::place::Place;

/// The order of an exact search, in which the greater is the better: by score, and then by node.
///
/// Nodes are numbered by length and then by code, and each comes before all below it. So a prefix
/// with the best score that is possible below it ranks no lower than any of its items.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rank {
    /// Never NaN.
    pub score: f32,
    pub node: u32,
}

impl Rank {
    pub const HIGHEST: Self = Self { score: f32::INFINITY, node: 0 };
    pub const LOWEST: Self = Self { score: f32::NEG_INFINITY, node: u32::MAX };
}

impl Eq for Rank {}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_score = self.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal);
        by_score.then(other.node.cmp(&self.node))
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A prefix that has not been expanded. It is ordered by its bound.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Open {
    pub bound: Rank,
    pub place: Place,
    pub log_prob: f32,
    /// The number of its parent's prefix.
    pub parent: Option<usize>,
}

impl Eq for Open {}

impl Ord for Open {
    fn cmp(&self, other: &Self) -> Ordering {
        self.bound.cmp(&other.bound)
    }
}

impl PartialOrd for Open {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A queue for each depth, so that many shallow prefixes cannot crowd out the few deep ones from
/// which a search that runs out of budget gets its best hits.
#[derive(Default)]
pub(super) struct Frontier {
    depths: Vec<Queue>,
    /// How many prefixes a queue keeps when it is trimmed. It may hold up to twice as many.
    capacity: usize,
}

struct Queue {
    heap: BinaryHeap<Open>,
    /// The best bound that was dropped here.
    dropped: Rank,
}

impl Frontier {
    pub fn at_root(capacity: usize) -> Self {
        let mut frontier = Self { depths: Vec::new(), capacity };
        let bound = Rank::HIGHEST;
        frontier.push(Open { bound, place: Place::ROOT, log_prob: 0.0, parent: None });
        frontier
    }

    pub fn push(&mut self, open: Open) {
        while self.depths.len() <= open.place.depth {
            self.depths.push(Queue { heap: BinaryHeap::new(), dropped: Rank::LOWEST });
        }
        let queue = &mut self.depths[open.place.depth];
        if open.bound < queue.dropped {
            return;
        }
        queue.heap.push(open);
        if queue.heap.len() > 2 * self.capacity {
            let mut all = std::mem::take(&mut queue.heap).into_vec();
            queue.dropped = all.select_nth_unstable_by(self.capacity, |a, b| b.cmp(a)).1.bound;
            all.truncate(self.capacity);
            queue.heap = all.into();
        }
    }

    /// The depth of the best prefix.
    pub fn best_depth(&self) -> Option<usize> {
        self.depths.iter().filter_map(|queue| queue.heap.peek()).max().map(|open| open.place.depth)
    }

    pub fn shallowest(&self) -> Option<usize> {
        self.depths.iter().position(|queue| !queue.heap.is_empty())
    }

    /// Removes the best prefix of `depth`, if it ranks above `bar`. Otherwise it empties that
    /// queue.
    pub fn pop(&mut self, depth: usize, bar: Rank) -> Option<Open> {
        let heap = &mut self.depths[depth].heap;
        let best = heap.pop().filter(|open| open.bound > bar);
        if best.is_none() {
            heap.clear();
        }
        best
    }

    /// Gives up the prefixes of `depth`.
    pub fn drop_all(&mut self, depth: usize) {
        let queue = &mut self.depths[depth];
        queue.dropped =
            queue.heap.peek().map_or(queue.dropped, |best| best.bound.max(queue.dropped));
        queue.heap.clear();
    }

    /// Gives up every prefix, and returns the best bound among them.
    pub fn drop_everything(&mut self) -> Rank {
        let bounds = self.depths.iter().filter_map(|queue| Some(queue.heap.peek()?.bound));
        let best = bounds.max().unwrap_or(Rank::LOWEST);
        (0..self.depths.len()).for_each(|depth| self.drop_all(depth));
        best
    }

    /// An upper bound on the rank of any item below a dropped prefix.
    pub fn best_dropped(&self) -> Rank {
        self.depths.iter().map(|queue| queue.dropped).max().unwrap_or(Rank::LOWEST)
    }
}
