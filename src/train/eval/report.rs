//! What an evaluation finds.

use serde::Serialize;

use super::{
    Cutoffs, Metrics, MetricsAt, Split,
    ranker::{Outcome, Ranker},
};
use crate::{
    retrieve::{Effort, Search},
    train::UnknownItems,
};

/// What [`Evaluation::measure`](super::Evaluation::measure) finds, for any model and data. It
/// displays as the table of `eval`, and serialises as `eval --json` prints it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Measurement {
    /// The rankings that every metric is a mean over: one for each user, test row or query.
    pub queries: usize,
    /// For a log: the items that were to be found.
    pub split: Option<Split>,
    /// For a log: the users who have such an item.
    pub users: Option<usize>,
    /// For pairs: their number.
    pub pairs: Option<usize>,
    /// The beam width.
    pub beam: usize,
    /// How items were found under the constraint.
    pub search: Search,
    /// Whether the items of each history were left out of its rankings.
    pub exclude_seen: bool,
    /// The model, where items that share an ID each take a place, in catalogue order.
    #[serde(flatten)]
    pub by_item: MetricsAt,
    /// The model, where an ID takes one place, and is right if one of its items is.
    pub by_id: MetricsAt,
    /// What that took, and how many queries have a proven top 10.
    #[serde(flatten)]
    pub effort: Effort,
    /// For a recommender: the same beam width without the constraint.
    pub unconstrained: Option<Unconstrained<MetricsAt>>,
    /// For a log: rankings by counting.
    pub baselines: Option<Baselines<MetricsAt>>,
    /// For a log or a test file: the items that the index lacks.
    pub unknown: Option<UnknownItems>,
    /// For pairs: those whose item the index lacks.
    pub unknown_pairs: Option<usize>,
    /// For a recommender, if it was asked for.
    pub cold_start: Option<ColdStart<MetricsAt>>,
    /// Those that were asked for, which are the table's columns.
    #[serde(skip)]
    pub(super) cutoffs: Cutoffs,
}

impl Measurement {
    /// With only what applies to every model and kind of data.
    pub(super) fn new(ranker: Ranker, outcome: Outcome) -> Self {
        let Outcome { queries, by_item, by_id, effort } = outcome;
        Self {
            queries,
            split: None,
            users: None,
            pairs: None,
            beam: ranker.beam,
            search: ranker.retriever.search_of(&ranker.sized(Default::default())),
            exclude_seen: false,
            by_item,
            by_id,
            effort,
            unconstrained: None,
            baselines: None,
            unknown: None,
            unknown_pairs: None,
            cold_start: None,
            cutoffs: ranker.cutoffs.clone(),
        }
    }
}

/// A recommender's metrics beside those that it should beat.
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

impl Report {
    /// `None` unless a recommender was measured on a log.
    pub(super) fn of(found: Measurement) -> Option<Self> {
        let narrow = |all: Unconstrained<MetricsAt>| Unconstrained {
            metrics: all.metrics.into(),
            invalid_share: all.invalid_share,
        };
        let Baselines { popularity, transitions, co_occurrence } = found.baselines?;
        Some(Self {
            split: found.split?,
            users: found.users?,
            beam: found.beam,
            search: found.search,
            exclude_seen: found.exclude_seen,
            model: found.by_item.into(),
            effort: found.effort,
            unconstrained: narrow(found.unconstrained?),
            baselines: Baselines {
                popularity: popularity.into(),
                transitions: transitions.into(),
                co_occurrence: co_occurrence.into(),
            },
            unknown: found.unknown?,
            cold_start: found.cold_start.map(|cold| ColdStart {
                new_items: cold.new_items,
                users: cold.users,
                unconstrained: narrow(cold.unconstrained),
                whole_catalog: cold.whole_catalog.into(),
                filtered: cold.filtered.into(),
                random: cold.random.into(),
            }),
        })
    }
}

/// Beam search over all codes. An ID that does not exist takes up a place in the ranking.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Unconstrained<M = Metrics> {
    /// How well it ranks.
    #[serde(flatten)]
    pub metrics: M,
    /// The share of each user's best 10 IDs that no item has.
    pub invalid_share: f64,
}

/// Rankings by counts over everything that comes before the users' held-out items.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Baselines<M = Metrics> {
    /// The commonest items.
    pub popularity: M,
    /// The items that most often follow the user's last one, and then the commonest.
    pub transitions: M,
    /// The items that most often come soon after the user's latest ones, and then the commonest.
    pub co_occurrence: M,
}

/// Metrics over the users whose held-out item the model was not trained on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ColdStart<M = Metrics> {
    /// The items of the index that are new to the model.
    pub new_items: usize,
    /// The users whose held-out item is one of them.
    pub users: usize,
    /// Decoding without the constraint.
    pub unconstrained: Unconstrained<M>,
    /// Decoding constrained to the whole catalogue.
    pub whole_catalog: M,
    /// Decoding constrained to the new items.
    pub filtered: M,
    /// The expectation for the new items in random order.
    pub random: M,
}
