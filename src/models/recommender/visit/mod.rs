//! The chance that each item is in a user's next visit.
//!
//! It follows from a few numbers: how often and how lately the user bought the item, how it sells
//! now, and what the buyers of the user's other items bought. A small network weighs them.

mod features;
mod scorer;

#[cfg(feature = "train")]
pub(crate) use features::{Evidence, FEATURES, Features, largest};
pub(crate) use features::{ITEM_FEATURES, Sales};
pub(crate) use scorer::Scorer;
#[cfg(feature = "train")]
pub(crate) use scorer::{Correction, HIDDEN};

use super::kin::Kin;

#[derive(Debug)]
pub(crate) struct Visits {
    pub sales: Sales,
    pub scorer: Scorer,
    best_sellers: Vec<u32>,
}

impl Visits {
    pub fn new(sales: Sales, scorer: Scorer) -> Self {
        Self { best_sellers: sales.best_sellers(), sales, scorer }
    }

    /// The logarithm of that chance, for every row.
    pub fn scores(&self, history: &[u32], kin: Kin) -> Vec<f32> {
        let evidence = features::Evidence::new(&self.sales, history, kin);
        let score = |row: usize| {
            let features = evidence.features(row);
            log_sigmoid(Scorer::rule(&features) + self.scorer.correction(&features))
        };
        // The long tail of which the history says nothing shares one correction, that of the last
        // best seller, and so follows it in the order of its sales.
        let last = self.best_sellers.last().map_or(0, |&row| row as usize);
        let shared = self.scorer.correction(&evidence.plain_features(last));
        let of_row = |row: usize| match evidence.touches(row) {
            true => score(row),
            false => log_sigmoid(Scorer::rule(&evidence.plain_features(row)) + shared),
        };
        let mut scores: Vec<_> = (0..kin.places.len()).map(of_row).collect();
        for &row in &self.best_sellers {
            scores[row as usize] = score(row as usize);
        }
        scores
    }
}

fn log_sigmoid(log_odds: f32) -> f32 {
    log_odds.min(0.0) - (-log_odds.abs()).exp().ln_1p()
}
