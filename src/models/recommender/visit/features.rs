//! What is known of one item for one user's next visit.

use hashbrown::HashMap;

use crate::models::recommender::{counts::Amount, followers::Followers, kin::Kin};

/// An item's sales at three speeds of forgetting, and how often its buyers take it again.
pub(crate) const ITEM_FEATURES: usize = 4;
/// The number of features that depend on the history.
const USER_FEATURES: usize = 10;
pub(crate) const FEATURES: usize = ITEM_FEATURES + USER_FEATURES;
/// The places in [`Features`] of the sales of the last weeks, and of the user's own count.
pub(super) const RECENT_SALES: usize = 1;
pub(super) const OWN_COUNT: usize = ITEM_FEATURES;

/// A query has no dates, so a purchase fades by the number of those after it. These are the numbers
/// at which it counts half.
const HALF_LIVES: [f32; 3] = [15.0, 60.0, 240.0];

const BEST_SELLERS: usize = 100;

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
    /// The rows of those that sell most now, the best first.
    pub fn best_sellers(&self) -> Vec<u32> {
        largest(&Vec::from_iter(self.items.iter().map(|own| own[RECENT_SALES])), BEST_SELLERS)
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
    /// Features of the history as a whole: its length, its commonest item's count and its variety.
    whole: [f32; 3],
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
        let length = history.len() as f32;
        let whole = [length.ln_1p(), most.ln(), (bought.len() as f32 + 1.0) / (length + 1.0)];
        Self { sales, bought, expected, borrowed, whole, most }
    }

    pub fn touches(&self, row: usize) -> bool {
        self.expected[row] != 0.0
            || self.borrowed[row] > 0.0
            || self.bought.contains_key(&(row as u32))
    }

    pub fn features(&self, row: usize) -> Features {
        self.features_with(
            row,
            self.bought.get(&(row as u32)).copied().unwrap_or_default(),
            self.expected[row],
        )
    }

    /// As if the history neither had the item nor any of its neighbours.
    pub fn plain_features(&self, row: usize) -> Features {
        self.features_with(row, Bought::default(), 0.0)
    }

    fn features_with(
        &self,
        row: usize,
        Bought { count, faded }: Bought,
        expected: f32,
    ) -> Features {
        // Most items are only neighbours, and need no logarithm.
        let log = |amount: f32| if amount > 0.0 { amount.ln_1p() } else { 0.0 };
        let of_user: [f32; USER_FEATURES] = [
            log(count),
            log(faded[0]),
            log(faded[1]),
            log(faded[2]),
            count / self.most,
            expected,
            log(self.borrowed[row]),
            self.whole[0],
            self.whole[1],
            self.whole[2],
        ];
        let mut features = [0.0; FEATURES];
        features[..ITEM_FEATURES]
            .copy_from_slice(&self.sales.items.get(row).copied().unwrap_or_default());
        features[ITEM_FEATURES..].copy_from_slice(&of_user);
        features
    }
}

/// The places of up to `count` of the largest values above 0, the largest first.
pub(crate) fn largest(values: &[f32], count: usize) -> Vec<u32> {
    let mut places: Vec<_> =
        (0..values.len() as u32).filter(|&at| values[at as usize] > 0.0).collect();
    let order =
        |a: &u32, b: &u32| values[*b as usize].total_cmp(&values[*a as usize]).then(a.cmp(b));
    if places.len() > count {
        places.select_nth_unstable_by(count, order);
        places.truncate(count);
    }
    places.sort_unstable_by(order);
    places
}
