//! Recall and NDCG, from the places at which the right answers were ranked.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Serialize, Serializer, ser::SerializeMap};

use super::TOP_K;

/// Recall and NDCG, averaged over rankings that each have one right item. For queries with several
/// right items, see `Pairs::evaluate`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Metrics {
    /// The share of rankings in which the right item is first.
    #[serde(rename = "recall@1")]
    pub recall_at_1: f64,
    /// The share of rankings in which the right item is among the first 5.
    #[serde(rename = "recall@5")]
    pub recall_at_5: f64,
    /// The share of rankings in which the right item is among the first 10.
    #[serde(rename = "recall@10")]
    pub recall_at_10: f64,
    /// NDCG@5: the mean of `1 / log2(1 + rank)`, where ranks count from 1 and a rank above 5
    /// scores 0.
    #[serde(rename = "ndcg@5")]
    pub ndcg_at_5: f64,
    /// NDCG@10: the mean of `1 / log2(1 + rank)`, where ranks count from 1 and a rank above 10
    /// scores 0.
    #[serde(rename = "ndcg@10")]
    pub ndcg_at_10: f64,
}

impl Metrics {
    /// Computes the metrics from the right item's place in each ranking. A place counts from 0, and
    /// is `None` if the ranking lacks the item.
    pub fn of(ranks: impl IntoIterator<Item = Option<usize>>) -> Self {
        Cutoffs::default().of_ranks(ranks).into()
    }
}

/// The five [`Metrics`], and recall and NDCG at each [cut-off](super::Evaluation::at) that was asked
/// for. It serialises with a field for each, such as `recall@50`.
#[derive(Clone, Debug, PartialEq)]
pub struct MetricsAt {
    precision: BTreeMap<usize, f64>,
    recall: BTreeMap<usize, f64>,
    ndcg: BTreeMap<usize, f64>,
}

impl MetricsAt {
    /// Precision at `k`: the share of the first `k` places that hold a right item. It is measured
    /// for visits only.
    pub fn precision(&self, k: usize) -> Option<f64> {
        self.precision.get(&k).copied()
    }

    /// Recall at the cut-off `k`, or `None` if it was not measured.
    pub fn recall(&self, k: usize) -> Option<f64> {
        self.recall.get(&k).copied()
    }

    /// NDCG at the cut-off `k`, or `None` if it was not measured.
    pub fn ndcg(&self, k: usize) -> Option<f64> {
        self.ndcg.get(&k).copied()
    }
}

impl From<MetricsAt> for Metrics {
    fn from(MetricsAt { recall, ndcg, .. }: MetricsAt) -> Self {
        Self {
            recall_at_1: recall[&1],
            recall_at_5: recall[&5],
            recall_at_10: recall[&10],
            ndcg_at_5: ndcg[&5],
            ndcg_at_10: ndcg[&10],
        }
    }
}

impl Serialize for MetricsAt {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer
            .serialize_map(Some(self.precision.len() + self.recall.len() + self.ndcg.len()))?;
        for (name, values) in
            [("precision", &self.precision), ("recall", &self.recall), ("ndcg", &self.ndcg)]
        {
            for (k, value) in values {
                fields.serialize_entry(&format!("{name}@{k}"), value)?;
            }
        }
        fields.end()
    }
}

/// One of a query's right items or IDs.
pub(super) struct Ranked {
    /// Its place in the ranking, from 0.
    pub rank: Option<usize>,
    pub grade: f64,
}

/// The cut-offs to measure in addition to the fixed cut-offs of [`Metrics`].
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Cutoffs(pub BTreeSet<usize>);

impl Cutoffs {
    /// The length of a ranking.
    pub fn depth(&self) -> usize {
        self.0.last().map_or(TOP_K, |&largest| largest.max(TOP_K))
    }

    /// Computes the metrics of rankings with one right answer each, from that answer's places.
    pub fn of_ranks(&self, ranks: impl IntoIterator<Item = Option<usize>>) -> MetricsAt {
        let (mut at_rank, mut count) = (vec![0.0; self.depth()], 0.0);
        for rank in ranks {
            count += 1.0;
            if let Some(sum) = rank.and_then(|rank| at_rank.get_mut(rank)) {
                *sum += 1.0;
            }
        }
        let shares: Vec<_> = at_rank.iter().map(|sum| sum / f64::max(count, 1.0)).collect();
        self.of_shares(&shares)
    }

    /// Computes the metrics from the share of rankings that have the right answer at each place,
    /// down to the depth.
    pub fn of_shares(&self, shares: &[f64]) -> MetricsAt {
        self.tabulate(
            |k| shares[..k].iter().sum(),
            |k| (0..k).map(|rank| discounted(shares[rank], rank)).sum(),
        )
    }

    /// Means over the queries, as `trec_eval` computes `recall` and `ndcg_cut`.
    pub fn of_graded(&self, queries: &[Vec<Ranked>]) -> MetricsAt {
        self.tabulate(|k| mean(queries, recall, k), |k| mean(queries, ndcg, k))
    }

    /// Computes the means of `of_graded`, and adds precision at each cut-off of recall.
    pub fn of_baskets(&self, baskets: &[Vec<Ranked>]) -> MetricsAt {
        let metrics = self.of_graded(baskets);
        let at = |&k: &usize| (k, mean(baskets, |right, k| found(right, k) / k as f64, k));
        MetricsAt { precision: metrics.recall.keys().map(at).collect(), ..metrics }
    }

    fn tabulate(&self, recall: impl Fn(usize) -> f64, ndcg: impl Fn(usize) -> f64) -> MetricsAt {
        MetricsAt {
            precision: BTreeMap::new(),
            recall: self.0.iter().chain(&[1, 5, 10]).map(|&k| (k, recall(k))).collect(),
            ndcg: self.0.iter().chain(&[5, 10]).map(|&k| (k, ndcg(k))).collect(),
        }
    }
}

fn discounted(gain: f64, rank: usize) -> f64 {
    gain / (rank as f64 + 2.0).log2()
}

fn mean(queries: &[Vec<Ranked>], metric: fn(&[Ranked], usize) -> f64, k: usize) -> f64 {
    queries.iter().map(|right| metric(right, k)).sum::<f64>() / queries.len().max(1) as f64
}

fn found(right: &[Ranked], k: usize) -> f64 {
    right.iter().filter(|one| one.rank.is_some_and(|rank| rank < k)).count() as f64
}

fn recall(right: &[Ranked], k: usize) -> f64 {
    found(right, k) / right.len() as f64
}

fn ndcg(right: &[Ranked], k: usize) -> f64 {
    let gain = |rank: usize, grade: f64| if rank < k { discounted(grade, rank) } else { 0.0 };
    let mut grades: Vec<_> = right.iter().map(|one| one.grade).collect();
    grades.sort_by(|a, b| b.total_cmp(a));
    let ideal: f64 = grades.into_iter().enumerate().map(|(rank, grade)| gain(rank, grade)).sum();
    right.iter().map(|one| gain(one.rank.unwrap_or(k), one.grade)).sum::<f64>() / ideal
}
