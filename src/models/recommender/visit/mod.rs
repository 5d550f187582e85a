//! The chance that each item is in a user's next visit.
//!
//! It follows from a few numbers: how often and how lately the user bought the item, how it sells
//! now, and what the buyers of the user's other items bought. A small network weighs them.

mod features;
mod scorer;

#[cfg(feature = "train")]
pub(crate) use features::{Evidence, FEATURES, Features};
pub(crate) use features::{ITEM_FEATURES, Sales};
#[cfg(feature = "train")]
pub(crate) use scorer::HIDDEN;
pub(crate) use scorer::Scorer;

use super::kin::Kin;

#[derive(Debug)]
pub(crate) struct Visits {
    pub sales: Sales,
    pub scorer: Scorer,
    /// The score of each item of the log for a history that says nothing of it, and then that of a
    /// new item.
    plain_scores: Vec<f32>,
}

impl Visits {
    pub fn new(sales: Sales, scorer: Scorer) -> Self {
        let plain = |row| scorer.log_prob(&sales.plain_features(row));
        let plain_scores = (0..=sales.items.len()).map(plain).collect();
        Self { sales, scorer, plain_scores }
    }

    /// The logarithm of that chance, for every row.
    pub fn scores(&self, history: &[u32], kin: Kin) -> Vec<f32> {
        let evidence = features::Evidence::new(&self.sales, history, kin);
        let score = |row: usize| match evidence.touches(row) {
            true => self.scorer.log_prob(&evidence.features(row)),
            false => self.plain_scores[row.min(self.sales.items.len())],
        };
        (0..kin.places.len()).map(score).collect()
    }
}
