//! The training data, cut into windows and dealt into batches.

use std::ops::Range;

use rand::{RngExt, seq::SliceRandom};

use super::Interactions;
use crate::{Index, models::dropout::Random};

/// Each user's known items but the last two. Every one of them is a target once in an epoch.
pub(super) struct Sequences {
    items: Vec<u32>,
    users: Vec<Range<usize>>,
}

/// One epoch's windows, shuffled.
pub(super) struct Windows(Vec<Range<usize>>);

impl Sequences {
    pub fn new(interactions: &Interactions, catalog: &Index) -> Self {
        let (known, mut items, mut users) =
            (interactions.numbers_in(catalog), Vec::new(), Vec::new());
        for user in interactions.users() {
            let (start, seen) = (items.len(), &user[..user.len().saturating_sub(2)]);
            items.extend(seen.iter().filter_map(|&item| known[item as usize]));
            users.extend(Some(start..items.len()).filter(|range| !range.is_empty()));
        }
        Self { items, users }
    }

    pub fn targets(&self) -> usize {
        self.items.len()
    }

    /// How often each of `items` items is a target.
    pub fn counts(&self, items: usize) -> Vec<u32> {
        let mut counts = vec![0; items];
        self.items.iter().for_each(|&item| counts[item as usize] += 1);
        counts
    }

    /// Windows of up to `history + 1` items that overlap by one. A long sequence is cut at other
    /// places in each epoch, so that no target always has a short history.
    pub fn windows(&self, history: usize, random: &mut Random) -> Windows {
        let mut windows = Vec::new();
        for user in &self.users {
            windows.push(user.start..user.start + 1);
            let mut start = user.start;
            let mut targets =
                if user.len() > history + 1 { random.random_range(1..=history) } else { history };
            while start + 1 < user.end {
                windows.push(start..user.end.min(start + targets + 1));
                (start, targets) = (start + targets, history);
            }
        }
        windows.shuffle(random);
        Windows(windows)
    }

    /// Part `batch` of `batches`. It has a window even if there are fewer of them than batches.
    pub fn batch(&self, windows: &Windows, batch: usize, batches: usize) -> Vec<&[u32]> {
        let [start, end] = [batch, batch + 1].map(|at| at * windows.0.len() / batches);
        let chosen = &windows.0[start..end.max(start + 1)];
        chosen.iter().map(|window| &self.items[window.clone()]).collect()
    }
}
