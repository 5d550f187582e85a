//! What is known of one item for one user's next visit.

use hashbrown::HashMap;

use crate::models::recommender::{counts::Amount, followers::Followers, kin::Kin};

/// An item's sales at three speeds of forgetting, and how often its buyers take it again.
pub(crate) const ITEM_FEATURES: usize = 4;
/// Those that depend on the history.
const USER_FEATURES: usize = 10;
pub(crate) const FEATURES: usize = ITEM_FEATURES + USER_FEATURES;
/// The places in [`Features`] of the sales of the last weeks, and of the user's own count.
pub(super) const RECENT_SALES: usize = 1;
pub(super) const OWN_COUNT: usize = ITEM_FEATURES;

/// A query has no dates, so a purchase fades by the number of those after it. These are the numbers
/// at which it counts half.
const HALF_LIVES: [f32; 3] = [15.0, 60.0, 240.0];

pub(crate) type Features = [f32; FEATURES];

/// What the log says at its end.
#[derive(Debug)]
pub(crate) struct Sales {
    /// For each item of the log. One that has never sold has zeros.
    pub items: Vec<[f32; ITEM_FEATURES]>,
    /// For each item, what a purchase of it adds to the expected purchases of others.
    pub neighbours: Followers,
}

impl Sales {
    /// For a history that says nothing of the item.
    pub fn plain_features(&self, row: usize) -> Features {
        let mut features = [0.0; FEATURES];
        if let Some(own) = self.items.get(row) {
            features[..ITEM_FEATURES].copy_from_slice(own);
        }
        features
    }
}

/// How often a history has one item.
#[derive(Clone, Copy, Default)]
struct Bought {
    count: f32,
    /// For each of the [`HALF_LIVES`].
    faded: [f32; 3],
}

/// What one history says of each row.
pub(crate) struct Evidence<'a> {
    sales: &'a Sales,
    bought: HashMap<u32, Bought>,
    /// By row: what the history's items add to it as their neighbour.
    pub expected: Vec<f32>,
    /// By row: what they lend to it, if it is new.
    borrowed: Vec<f32>,
    length: f32,
    /// The count of the commonest item, which tells about how many visits the history has.
    most: f32,
}

impl<'a> Evidence<'a> {
    pub fn new(sales: &'a Sales, history: &[u32], kin: Kin) -> Self {
        let mut bought = HashMap::<u32, Bought>::new();
        // In an order that the hash does not decide, so that sums round alike every time.
        let mut distinct = Vec::new();
        for (back, &row) in history.iter().rev().enumerate() {
            let own = bought.entry(row).or_default();
            distinct.extend((own.count == 0.0).then_some(row));
            own.count += 1.0;
            for (faded, half_life) in own.faded.iter_mut().zip(HALF_LIVES) {
                *faded += (-(back as f32) / half_life).exp2();
            }
        }

        let rows = kin.places.len();
        let (mut expected, mut borrowed, mut shares) = (vec![0.0; rows], vec![0.0; rows], vec![]);
        for source in distinct {
            let [_, weeks, months] = bought[&source].faded;
            let weight = (weeks * months).sqrt().ln_1p();
            for at in sales.neighbours.of(source) {
                expected[sales.neighbours.items[at] as usize] +=
                    weight * sales.neighbours.counts[at];
            }
            kin.lend(source, weight, &mut shares);
            shares.drain(..).for_each(|Amount { item, value }| borrowed[item as usize] += value);
        }
        let most = bought.values().map(|own| own.count).fold(1.0, f32::max);
        Self { sales, bought, expected, borrowed, length: history.len() as f32, most }
    }

    pub fn touches(&self, row: usize) -> bool {
        self.expected[row] != 0.0
            || self.borrowed[row] > 0.0
            || self.bought.contains_key(&(row as u32))
    }

    pub fn features(&self, row: usize) -> Features {
        let mut features = self.sales.plain_features(row);
        if !self.touches(row) {
            return features;
        }
        let Bought { count, faded } = self.bought.get(&(row as u32)).copied().unwrap_or_default();
        // Most items are only neighbours, and need no logarithm.
        let log = |amount: f32| if amount > 0.0 { amount.ln_1p() } else { 0.0 };
        let of_user: [f32; USER_FEATURES] = [
            log(count),
            log(faded[0]),
            log(faded[1]),
            log(faded[2]),
            count / self.most,
            self.expected[row],
            log(self.borrowed[row]),
            self.length.ln_1p(),
            self.most.ln(),
            self.bought.len() as f32 / self.length,
        ];
        features[ITEM_FEATURES..].copy_from_slice(&of_user);
        features
    }
}
