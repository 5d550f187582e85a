//! What an evaluation finds. Each type serialises as `eval --json` prints it.

use serde::Serialize;

use super::Split;
use crate::{
    retrieve::{Effort, Search},
    train::UnknownItems,
};

/// How well rankings find one right item each, as means over the rankings. For queries with
/// several, see `Pairs::evaluate`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Metrics {
    /// The share in which the right item is first.
    #[serde(rename = "recall@1")]
    pub recall_at_1: f64,
    /// The share in which it is among the first 5.
    #[serde(rename = "recall@5")]
    pub recall_at_5: f64,
    /// The share in which it is among the first 10.
    #[serde(rename = "recall@10")]
    pub recall_at_10: f64,
    /// `1 / log2(1 + rank)` for a rank from 1 to 5, and otherwise 0.
    #[serde(rename = "ndcg@5")]
    pub ndcg_at_5: f64,
    /// Likewise for a rank from 1 to 10.
    #[serde(rename = "ndcg@10")]
    pub ndcg_at_10: f64,
}

impl Metrics {
    /// From the right item's place in each ranking, from 0, or `None` where it is absent.
    pub fn of(ranks: impl IntoIterator<Item = Option<usize>>) -> Self {
        let (mut at_rank, mut count) = ([0.0; super::TOP_K], 0.0);
        for rank in ranks {
            count += 1.0;
            rank.and_then(|rank| at_rank.get_mut(rank)).into_iter().for_each(|sum| *sum += 1.0);
        }
        Self::from_shares(at_rank.map(|sum| sum / f64::max(count, 1.0)))
    }

    /// From the share of rankings that have the right item at each place.
    pub(super) fn from_shares(shares: [f64; super::TOP_K]) -> Self {
        let recall = |k: usize| shares[..k].iter().sum();
        let ndcg = |k: usize| (0..k).map(|at| shares[at] / (at as f64 + 2.0).log2()).sum();
        Self {
            recall_at_1: recall(1),
            recall_at_5: recall(5),
            recall_at_10: recall(10),
            ndcg_at_5: ndcg(5),
            ndcg_at_10: ndcg(10),
        }
    }
}

/// A model's metrics beside those that it should beat.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The items that were to be found.
    pub split: Split,
    /// The users who have such an item. Every metric is a mean over all of them.
    pub users: usize,
    /// The beam width.
    pub beam: usize,
    /// How items were found under the constraint.
    pub search: Search,
    /// Whether each user's earlier items were left out of every ranking.
    pub exclude_seen: bool,
    /// The model under the constraint.
    #[serde(flatten)]
    pub model: Metrics,
    /// What that took, and how much of it is proven.
    #[serde(flatten)]
    pub effort: Effort,
    /// The same model and beam width without the constraint.
    pub unconstrained: Unconstrained,
    /// Rankings by counting.
    pub baselines: Baselines,
    /// What the index lacks of the interactions.
    pub unknown: UnknownItems,
    /// Present if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cold_start: Option<ColdStart>,
}

/// Beam search over all codes. An ID that does not exist takes up a place in the ranking.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Unconstrained {
    /// How well it ranks.
    #[serde(flatten)]
    pub metrics: Metrics,
    /// The share of each user's best 10 IDs that no item has.
    pub invalid_share: f64,
}

/// Rankings by counts over everything that comes before the users' held-out items.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Baselines {
    /// The commonest items.
    pub popularity: Metrics,
    /// The items that most often follow the user's last one, and then the commonest.
    pub transitions: Metrics,
}

/// Metrics over the users whose held-out item the model was not trained on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ColdStart {
    /// The items of the index that are new to the model.
    pub new_items: usize,
    /// The users whose held-out item is one of them.
    pub users: usize,
    /// Decoding without the constraint.
    pub unconstrained: Unconstrained,
    /// Decoding constrained to the whole catalogue.
    pub whole_catalog: Metrics,
    /// Decoding constrained to the new items.
    pub filtered: Metrics,
    /// The expectation for the new items in random order.
    pub random: Metrics,
}
