//! What an evaluation finds.

use serde::Serialize;

use super::{
    Cutoffs, Metrics, MetricsAt, Split,
    ranker::{Outcome, Ranker},
};
use crate::{
    catalog::Date,
    retrieve::{Effort, Search},
    train::UnknownItems,
};

/// What [`Evaluation::measure`](super::Evaluation::measure) finds, for any model and data. It
/// displays as the table of `eval`, and serialises as `eval --json` prints it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Measurement {
    /// The rankings that every metric is a mean over: one for each user, test row or query, or in a
    /// period for each next item.
    pub queries: usize,
    /// For a log: the items that were to be found.
    pub split: Option<Split>,
    /// For a log: the users who have such an item.
    pub users: Option<usize>,
    /// For a log that is measured by time: the days. The model's figures are for the next item.
    pub period: Option<Period>,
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
    /// For a recommender, except in a period: the same beam width without the constraint.
    pub unconstrained: Option<Unconstrained<MetricsAt>>,
    /// For a log or a test file: rankings by counting.
    pub baselines: Option<Baselines<MetricsAt>>,
    /// For pairs: keyword search over the items' names and text attributes.
    pub bm25: Option<MetricsAt>,
    /// For a period in which an earlier user returns.
    pub next_visit: Option<NextVisit>,
    /// For a period.
    pub new_products: Option<NewProducts>,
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
        let Outcome { queries, by_item, by_id, effort, .. } = outcome;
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
            period: None,
            bm25: None,
            next_visit: None,
            new_products: None,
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
        let Baselines { popularity, recent_popularity, buy_again, transitions, co_occurrence } =
            found.baselines?;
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
                recent_popularity: recent_popularity.map(Into::into),
                buy_again: buy_again.into(),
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
    /// For a period: the commonest items of the 30 days before it.
    pub recent_popularity: Option<M>,
    /// The items that the user's history has most often, and then the commonest, or in a period
    /// those of recent popularity.
    pub buy_again: M,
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

/// The days that were measured.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Period {
    /// The first.
    pub since: Date,
    /// The day after the last, if one was given.
    pub until: Option<Date>,
}

/// How well each user's first visit in a period is predicted from all that came before the period.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NextVisit {
    /// The users who came before the period and in it.
    pub users: usize,
    /// The model's metrics.
    #[serde(flatten)]
    pub model: MetricsAt,
    /// Rankings by counting.
    pub baselines: VisitBaselines,
}

/// The [`Baselines`] that suit a visit.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct VisitBaselines {
    /// The commonest items.
    pub popularity: MetricsAt,
    /// The commonest items of the 30 days before the period.
    pub recent_popularity: MetricsAt,
    /// The items that the user's history has most often, and then those of recent popularity.
    pub buy_again: MetricsAt,
}

/// The model's figures where only the items that nobody had before the period count as right.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NewProducts {
    /// How many such items the index has.
    pub items: usize,
    /// If some next item is one.
    pub next_item: Option<Subset>,
    /// If some next visit has one.
    pub next_visit: Option<Subset>,
}

/// The model's metrics over some of the cases.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Subset {
    /// Their number.
    pub cases: usize,
    /// The means over them.
    #[serde(flatten)]
    pub metrics: MetricsAt,
}
