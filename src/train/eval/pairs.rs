//! How well a checkpoint finds the items of pairs.

use super::Metrics;
use crate::{
    retrieve::{Effort, Query, QueryError, Retriever},
    table::excerpt,
    train::pairs::{Pair, Pairs},
};

/// The queries that are searched between two calls of an evaluation's `progress`.
const CHUNK: usize = 64;

/// One of a query's right items.
struct Ranked {
    /// Its place among the hits, from 0.
    rank: Option<usize>,
    grade: f64,
}

impl Pairs {
    /// Ranks each query's items among the best 10 that the retriever's search finds, at a `beam` of
    /// at least 10. An item that is not in the index is a miss. `progress` gets the number of pairs
    /// that are done.
    ///
    /// Where a query has several right items, recall is the share of them that is found, and NDCG
    /// takes their grades as gains.
    pub fn evaluate(
        &self,
        retriever: &Retriever,
        beam: usize,
        progress: impl FnMut(usize),
    ) -> Result<Metrics, QueryError> {
        self.evaluate_counting(retriever, beam, &mut Effort::default(), progress)
    }

    /// The same, and adds what the searches took to `effort`.
    pub fn evaluate_counting(
        &self,
        retriever: &Retriever,
        beam: usize,
        effort: &mut Effort,
        mut progress: impl FnMut(usize),
    ) -> Result<Metrics, QueryError> {
        let mut groups = vec![Vec::new(); self.queries()];
        self.pairs.iter().for_each(|pair| groups[pair.group].push(pair));
        let (mut each, mut done) = (Vec::with_capacity(groups.len()), 0);
        for chunk in groups.chunks(CHUNK) {
            let query = |pairs: &Vec<&Pair>| Query::from_text(&pairs[0].query).top_k(10).beam(beam);
            let answers =
                retriever.retrieve_counting(&Vec::from_iter(chunk.iter().map(query)), effort);
            for (pairs, answer) in chunk.iter().zip(answers) {
                let answer = answer.map_err(|error| match error.field() {
                    Some("text") => {
                        QueryError::malformed(format!("{}: {error}", excerpt(&pairs[0].query)))
                    }
                    _ => error,
                })?;
                let rank = |pair: &Pair| answer.hits.iter().position(|hit| hit.item == pair.item);
                let ranked =
                    pairs.iter().map(|pair| Ranked { rank: rank(pair), grade: pair.grade });
                each.push(ranked.collect::<Vec<_>>());
                done += pairs.len();
            }
            progress(done);
        }
        Ok(match self.is_judged {
            true => graded_metrics(&each),
            false => Metrics::of(each.iter().map(|only| only[0].rank)),
        })
    }
}

/// Means over the queries, as `trec_eval` computes `recall` and `ndcg_cut`.
fn graded_metrics(queries: &[Vec<Ranked>]) -> Metrics {
    let mean = |metric: fn(&[Ranked], usize) -> f64, k| {
        queries.iter().map(|items| metric(items, k)).sum::<f64>() / queries.len().max(1) as f64
    };
    Metrics {
        recall_at_1: mean(recall, 1),
        recall_at_5: mean(recall, 5),
        recall_at_10: mean(recall, 10),
        ndcg_at_5: mean(ndcg, 5),
        ndcg_at_10: mean(ndcg, 10),
    }
}

fn recall(items: &[Ranked], k: usize) -> f64 {
    let found = items.iter().filter(|item| item.rank.is_some_and(|rank| rank < k));
    found.count() as f64 / items.len() as f64
}

fn ndcg(items: &[Ranked], k: usize) -> f64 {
    let gain =
        |rank: usize, grade: f64| if rank < k { grade / (rank as f64 + 2.0).log2() } else { 0.0 };
    let mut grades: Vec<_> = items.iter().map(|item| item.grade).collect();
    grades.sort_by(|a, b| b.total_cmp(a));
    let ideal: f64 = grades.into_iter().enumerate().map(|(rank, grade)| gain(rank, grade)).sum();
    items.iter().map(|item| gain(item.rank.unwrap_or(k), item.grade)).sum::<f64>() / ideal
}
