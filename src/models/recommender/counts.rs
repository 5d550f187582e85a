//! What counting adds to an item's score, after PCTM (Petrov and others, 2026).

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{followers::Followers, kin::Kin};

/// How many of the latest items have their followers scored. Older ones would weigh next to nothing.
pub(crate) const SOURCES: usize = 10;
/// How far back a history is searched for earlier occurrences of those items.
pub(crate) const LONG_HISTORY: usize = 1000;
/// How many places from such an occurrence an item still counts.
const OWN_WINDOW: usize = 20;
/// How many of the latest items are [`Seen::Just`].
const JUST_SEEN: usize = 3;
/// What an item of the log lends to each prefix of its ID, as a share of all that follows the mean
/// item. A new item lends the whole, since products that arrive together are bought together.
const LENT_SHARE: f32 = 1.0 / 30.0;

/// The settings that validation chooses.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Blend {
    /// The weight of the log's counts.
    pub weight: f32,
    /// The weight of the counts within the history itself.
    pub own_weight: f32,
    /// What an item of the history weighs, against the one after it.
    pub decay: f32,
    /// What a count is divided by: PCTM's `tau / items`.
    pub prior: f32,
    /// The share of its bonus that an item keeps if the history has it.
    pub seen: f32,
    /// In its place, if it is one of the very latest. People buy things again, but seldom at once.
    pub just_seen: f32,
    /// Whether new items borrow counts. Without it, a model from release 0.2.0 keeps its hits.
    #[serde(default)]
    pub borrows: bool,
}

/// Whether a history has an item.
#[derive(Clone, Copy)]
pub(crate) enum Seen {
    Never,
    Earlier,
    Just,
}

impl Seen {
    pub fn of(item: u32, history: &[u32]) -> Self {
        match history.iter().rev().position(|&other| other == item) {
            None => Self::Never,
            Some(back) if back < JUST_SEEN => Self::Just,
            Some(_) => Self::Earlier,
        }
    }
}

impl Blend {
    #[cfg(feature = "train")]
    pub const OFF: Self = Self {
        weight: 0.0,
        own_weight: 0.0,
        decay: 0.6,
        prior: 1.0,
        seen: 1.0,
        just_seen: 1.0,
        borrows: false,
    };

    pub fn is_on(&self) -> bool {
        self.weight > 0.0 || self.own_weight > 0.0
    }

    /// Whether settings from a file give bonuses that are finite and not negative.
    pub fn is_sound(&self) -> bool {
        [self.weight, self.own_weight].iter().all(|weight| (0.0..=1e3).contains(weight))
            && [self.decay, self.seen, self.just_seen]
                .iter()
                .all(|share| (0.0..=1.0).contains(share))
            && self.prior >= 1e-3
    }

    /// The weight of each of the latest items, newest first. They sum to 1.
    pub fn recency(&self, history: usize) -> [f32; SOURCES] {
        let mut weights = [0.0; SOURCES];
        for (back, weight) in weights.iter_mut().enumerate().take(history) {
            *weight = self.decay.powi(back as i32);
        }
        let total = weights.iter().sum::<f32>().max(1.0);
        weights.map(|weight| weight / total)
    }

    /// The share of its bonus that an item keeps.
    pub fn share(&self, seen: Seen) -> f32 {
        match seen {
            Seen::Never => 1.0,
            Seen::Earlier => self.seen,
            Seen::Just => self.just_seen,
        }
    }

    /// What a count of the log is worth.
    pub fn strength(&self, count: f32) -> f32 {
        self.weight * (count / self.prior).ln_1p()
    }

    /// What a count within the history is worth.
    pub fn own_strength(&self, count: f32) -> f32 {
        self.own_weight * count.ln_1p()
    }
}

#[derive(Debug)]
pub(crate) struct Counts {
    pub followers: Arc<Followers>,
    pub blend: Blend,
    /// The strength of each count, precomputed so that a query takes no logarithms.
    strengths: Vec<f32>,
    /// The mean over the items of the sum of their followers' counts.
    mean_total: f32,
}

/// An amount for an item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Amount {
    pub item: u32,
    pub value: f32,
}

impl Counts {
    pub fn new(followers: Arc<Followers>, blend: Blend) -> Self {
        let strengths = followers.counts.iter().map(|&count| blend.strength(count)).collect();
        let total: f64 = followers.counts.iter().map(|&count| f64::from(count)).sum();
        let mean_total = (total / followers.sources().max(1) as f64) as f32;
        Self { followers, blend, strengths, mean_total }
    }

    /// The bonus of each item that may have one after `history`, by ascending item. With `kin`, new
    /// items have one too.
    pub fn bonuses(&self, history: &[u32], kin: Option<Kin>) -> Vec<Amount> {
        let (blend, mut bonuses) = (self.blend, Vec::new());
        let sources = history.iter().rev().zip(blend.recency(history.len()));
        for (back, (&source, recency)) in sources.enumerate() {
            if blend.weight > 0.0 {
                let places = self.followers.of(source);
                let row = self.followers.items[places.clone()].iter().zip(&self.strengths[places]);
                bonuses.extend(row.map(|(&item, value)| Amount { item, value: recency * value }));
                for Amount { item, value } in kin.into_iter().flat_map(|it| self.lent(source, it)) {
                    bonuses.push(Amount { item, value: recency * blend.strength(value) });
                }
            }
            if blend.own_weight > 0.0 {
                for Amount { item, value } in own_counts(history, back) {
                    bonuses.push(Amount { item, value: recency * blend.own_strength(value) });
                }
            }
        }
        add_up(&mut bonuses);
        let mut seen = history.to_vec();
        seen.sort_unstable();
        seen.dedup();
        for item in seen {
            if let Ok(at) = bonuses.binary_search_by_key(&item, |bonus| bonus.item) {
                bonuses[at].value *= blend.share(Seen::of(item, history));
            }
        }
        bonuses
    }

    /// The counts that new items are taken to have after `source`.
    fn lent(&self, source: u32, kin: Kin) -> Vec<Amount> {
        let mut counts = Vec::new();
        if (source as usize) < self.followers.sources() {
            kin.lend(source, LENT_SHARE * self.mean_total, &mut counts);
        } else {
            kin.lend(source, self.mean_total, &mut counts);
            kin.lend_to_all(source, self.mean_total, &mut counts);
        }
        add_up(&mut counts);
        counts
    }
}

/// What stood near the earlier occurrences of the item that is `back` before the latest, by
/// ascending item. One at a distance `d` on either side counts `1 / d`.
pub(crate) fn own_counts(history: &[u32], back: usize) -> Vec<Amount> {
    let (earlier, later) = history.split_at(history.len() - 1 - back);
    let mut counts = Vec::new();
    for at in (0..earlier.len()).filter(|&at| earlier[at] == later[0]) {
        let count =
            |(&item, distance): (&u32, u8)| Amount { item, value: 1.0 / f32::from(distance) };
        counts.extend(earlier[at + 1..].iter().take(OWN_WINDOW).zip(1..).map(count));
        counts.extend(earlier[..at].iter().rev().take(OWN_WINDOW).zip(1..).map(count));
    }
    add_up(&mut counts);
    counts
}

/// Leaves one sum for each item, ascending.
pub(crate) fn add_up(amounts: &mut Vec<Amount>) {
    // The stable sort merges runs that are already in order.
    amounts.sort_by_key(|amount| amount.item);
    amounts.dedup_by(|next, first| {
        if next.item == first.item {
            first.value += next.value;
        }
        next.item == first.item
    });
}
