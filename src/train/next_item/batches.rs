//! The training data, cut into windows and dealt into batches.

use std::ops::Range;

use rand::{RngExt, seq::SliceRandom};

use crate::{
    Index,
    catalog::Date,
    models::{dropout::Random, recommender::FitOn},
    train::{Interactions, interactions::stamps::within},
};

/// Each user's known items but those that are held out. Every one is a target once in an epoch.
#[derive(Clone)]
pub(in crate::train) struct Sequences {
    /// The catalogue's numbers of the items that occur, ascending.
    pub numbers: Vec<u32>,
    /// Places in `numbers`, which are the items' rows in the model.
    items: Vec<u32>,
    users: Vec<Range<usize>>,
    /// Present if an epoch takes only some of the windows.
    focus: Option<Focus>,
}

/// What an epoch of a refresh learns: the new items, and others so that those are not forgotten.
#[derive(Clone)]
struct Focus {
    /// For each place in the items, whether it is new to the model.
    is_new: Vec<bool>,
    targets: usize,
}

/// The fewest targets in an epoch of a refresh.
const FEWEST_IN_REFRESH: usize = 24_000;

/// One epoch's windows, shuffled.
pub(in crate::train) struct Windows(Vec<Range<usize>>);

impl Sequences {
    pub fn new(interactions: &Interactions, catalog: &Index, fit_on: FitOn) -> Self {
        Self::with_news(interactions, catalog, fit_on, None)
    }

    /// For a model that has learned the log into `last_day`. Without that or the log's own dates, each
    /// user's latest item counts as new.
    pub fn for_refresh(
        interactions: &Interactions,
        catalog: &Index,
        fit_on: FitOn,
        last_day: Option<Date>,
        history: usize,
    ) -> Self {
        let news: Vec<_> = match interactions.stamps().zip(last_day) {
            // The earlier log may have ended in the middle of that day.
            Some((all, day)) => {
                all.iter().map(|own| within(own, day.day()..i32::MAX).len()).collect()
            }
            None => vec![1; interactions.users().len()],
        };
        let mut sequences = Self::with_news(interactions, catalog, fit_on, Some(&news));
        // A window with a new item has older ones too, and as many windows again have none.
        let with_new: usize =
            news.iter().filter(|&&new| new > 0).map(|new| new + history / 2).sum();
        if let Some(focus) = &mut sequences.focus {
            focus.targets = focus.targets.min((2 * with_new).max(FEWEST_IN_REFRESH));
        }
        sequences
    }

    /// `news` has how many of each user's latest items are new.
    fn with_news(
        interactions: &Interactions,
        catalog: &Index,
        fit_on: FitOn,
        news: Option<&[usize]>,
    ) -> Self {
        let mut is_new = Vec::new();
        let (known, mut items, mut users) =
            (interactions.numbers_in(catalog), Vec::new(), Vec::new());
        for (number, user) in interactions.users().iter().enumerate() {
            let (start, seen) =
                (items.len(), &user[..user.len().saturating_sub(fit_on.held_out())]);
            items.extend(seen.iter().filter_map(|&item| known[item as usize]));
            users.extend(Some(start..items.len()).filter(|range| !range.is_empty()));
            if let Some(news) = news {
                is_new.extend((start..items.len()).map(|at| at + news[number] >= items.len()));
            }
        }
        let mut numbers = items.clone();
        numbers.sort_unstable();
        numbers.dedup();
        numbers.shrink_to_fit();
        for item in &mut items {
            *item = numbers.partition_point(|number| number < item) as u32;
        }
        let focus = news.map(|_| Focus { is_new, targets: items.len() });
        Self { numbers, items, users, focus }
    }

    pub fn users(&self) -> Vec<&[u32]> {
        self.users.iter().map(|user| &self.items[user.clone()]).collect()
    }

    /// In an epoch.
    pub fn targets(&self) -> usize {
        self.focus.as_ref().map_or(self.items.len(), |focus| focus.targets)
    }

    /// How often each item is a target.
    pub fn counts(&self) -> Vec<u32> {
        let mut counts = vec![0; self.numbers.len()];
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
        if let Some(focus) = &self.focus {
            focus.choose(&mut windows);
            windows.shuffle(random);
        }
        Windows(windows)
    }

    /// Part `batch` of `batches`. It has a window even if there are fewer of them than batches.
    pub fn batch(&self, windows: &Windows, batch: usize, batches: usize) -> Vec<&[u32]> {
        let [start, end] = [batch, batch + 1].map(|at| at * windows.0.len() / batches);
        let chosen = &windows.0[start..end.max(start + 1)];
        chosen.iter().map(|window| &self.items[window.clone()]).collect()
    }
}

impl Focus {
    /// Keeps the windows that end with a new item, and then the first others.
    fn choose(&self, windows: &mut Vec<Range<usize>>) {
        windows.sort_by_key(|window| !self.is_new[window.end - 1]);
        let mut taken = 0;
        windows.retain(|window| {
            let has_room = taken < self.targets;
            taken += (window.len() - 1).max(1);
            has_room
        });
    }
}

/// Deals a batch's windows into up to `count` shards with about as many targets each.
pub(super) fn shards(windows: Vec<&[u32]>, count: usize) -> Vec<Vec<&[u32]>> {
    let targets = |window: &[u32]| (window.len() - 1).max(1);
    let total: usize = windows.iter().map(|window| targets(window)).sum();
    let (mut shards, mut dealt) = (vec![Vec::new(); count], 0);
    for window in windows {
        shards[dealt * count / total].push(window);
        dealt += targets(window);
    }
    shards.retain(|shard| !shard.is_empty());
    shards
}
