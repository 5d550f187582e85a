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

/// The result of [`Evaluation::measure`](super::Evaluation::measure), for any model and data. It
/// displays as the table that `eval` prints, and serialises as the output of `eval --json`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Measurement {
    /// The number of rankings that each metric is averaged over. There is one for each user, test
    /// row or query, or in a period for each next item.
    pub queries: usize,
    /// The split that was measured, for a log.
    pub split: Option<Split>,
    /// The number of users who have a target item, for a log.
    pub users: Option<usize>,
    /// The days that were measured, for a log that is measured by time. The model's metrics are
    /// then for the next item.
    pub period: Option<Period>,
    /// The number of pairs, if the data is pairs.
    pub pairs: Option<usize>,
    /// The beam width.
    pub beam: usize,
    /// The kind of constrained search that was used.
    pub search: Search,
    /// Whether the items of each history were left out of its rankings.
    pub exclude_seen: bool,
    /// The model's metrics by item: items that share an ID each take a place in the ranking, in
    /// catalogue order.
    #[serde(flatten)]
    pub by_item: MetricsAt,
    /// The model's metrics by ID: an ID takes one place in the ranking, and is right if any of its
    /// items is right.
    pub by_id: MetricsAt,
    /// The work that the searches took, and how many queries have a proven top 10.
    #[serde(flatten)]
    pub effort: Effort,
    /// The results at the same beam width without the constraint. Only a recommender has them, and
    /// not in a period.
    pub unconstrained: Option<Unconstrained<MetricsAt>>,
    /// The metrics of the count-based baselines, for a log or a test file.
    pub baselines: Option<Baselines<MetricsAt>>,
    /// The metrics of BM25 keyword search over the items' names and text attributes, for pairs.
    pub bm25: Option<MetricsAt>,
    /// The metrics for the next visit, for a period in which an earlier user returns.
    pub next_visit: Option<NextVisit>,
    /// The metrics for items that nobody had before the period, if a period was measured.
    pub new_products: Option<NewProducts>,
    /// The items of a log or a test file that the index lacks.
    pub unknown: Option<UnknownItems>,
    /// The number of pairs whose item the index lacks, if the data is pairs.
    pub unknown_pairs: Option<usize>,
    /// The metrics for items that a recommender was not trained on, if they were asked for.
    pub cold_start: Option<ColdStart<MetricsAt>>,
    /// The cut-offs that were asked for, which are the table's columns.
    #[serde(skip)]
    pub(super) cutoffs: Cutoffs,
}

impl Measurement {
    /// Creates a measurement with only the fields that apply to every model and kind of data.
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

/// A recommender's metrics on a log, with baselines to compare them with.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The split that was measured.
    pub split: Split,
    /// The number of users who have a target item. Every metric is a mean over all of these users.
    pub users: usize,
    /// The beam width.
    pub beam: usize,
    /// The kind of constrained search that was used.
    pub search: Search,
    /// Whether each user's earlier items were left out of every ranking.
    pub exclude_seen: bool,
    /// The model's metrics under the constraint.
    #[serde(flatten)]
    pub model: Metrics,
    /// The work that the searches took, and how many of their results are proven.
    #[serde(flatten)]
    pub effort: Effort,
    /// The results of the same model and beam width without the constraint.
    pub unconstrained: Unconstrained,
    /// The metrics of the count-based baselines.
    pub baselines: Baselines,
    /// The items of the log that the index lacks.
    pub unknown: UnknownItems,
    /// The metrics for items that the model was not trained on, if they were asked for.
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

/// The results of beam search over all codes, without the constraint. An ID that no item has still
/// takes up a place in the ranking.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Unconstrained<M = Metrics> {
    /// The metrics of the unconstrained rankings.
    #[serde(flatten)]
    pub metrics: M,
    /// The share of IDs that belong to no item, among each user's best 10.
    pub invalid_share: f64,
}

/// The metrics of simple baselines, which rank items by counts over everything that comes before
/// the users' held-out items.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Baselines<M = Metrics> {
    /// Ranks the commonest items first.
    pub popularity: M,
    /// Ranks the items by how common they were in the 30 days before the period. It is present only
    /// for a period.
    pub recent_popularity: Option<M>,
    /// Ranks first the items that the user's history has most often. The rest follow by popularity,
    /// or in a period by recent popularity.
    pub buy_again: M,
    /// Ranks first the items that most often follow the user's last item. The rest follow by
    /// popularity.
    pub transitions: M,
    /// Ranks first the items that most often come soon after the user's latest items. The rest
    /// follow by popularity.
    pub co_occurrence: M,
}

/// Metrics over the users whose held-out item the model was not trained on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ColdStart<M = Metrics> {
    /// The number of items in the index that the model was not trained on.
    pub new_items: usize,
    /// The number of users whose held-out item is a new item.
    pub users: usize,
    /// The results of decoding without the constraint.
    pub unconstrained: Unconstrained<M>,
    /// The metrics of decoding constrained to the whole catalogue.
    pub whole_catalog: M,
    /// The metrics of decoding constrained to the new items.
    pub filtered: M,
    /// The expected metrics of ranking the new items in random order.
    pub random: M,
}

/// The days that were measured.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Period {
    /// The first day.
    pub since: Date,
    /// The day after the last day, if an end was given.
    pub until: Option<Date>,
}

/// How well each user's first visit in a period is predicted from all that came before the period.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NextVisit {
    /// The number of users who were active both before the period and during it.
    pub users: usize,
    /// The model's metrics.
    #[serde(flatten)]
    pub model: MetricsAt,
    /// The metrics of the count-based baselines.
    pub baselines: VisitBaselines,
}

/// The metrics of the [`Baselines`] that apply to a whole visit.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct VisitBaselines {
    /// Ranks the commonest items first.
    pub popularity: MetricsAt,
    /// Ranks the items by how common they were in the 30 days before the period.
    pub recent_popularity: MetricsAt,
    /// Ranks first the items that the user's history has most often. The rest follow by recent
    /// popularity.
    pub buy_again: MetricsAt,
}

/// The model's metrics on new items, which nobody had before the period. Only these items count as
/// right answers.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NewProducts {
    /// The number of new items in the index.
    pub items: usize,
    /// The metrics over the cases whose next item is new, if there are any.
    pub next_item: Option<Subset>,
    /// The metrics over the next visits that include a new item, if there are any.
    pub next_visit: Option<Subset>,
}

/// The model's metrics over some of the cases.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Subset {
    /// The number of cases in the subset.
    pub cases: usize,
    /// The metrics, averaged over these cases.
    #[serde(flatten)]
    pub metrics: MetricsAt,
}
