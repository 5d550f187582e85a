//! Searching with any model, and finding the right items and IDs among the hits.

use std::collections::{BTreeMap, HashMap};

use super::{
    TOP_K,
    metrics::{Cutoffs, MetricsAt, Ranked},
};
use crate::{
    Error, Hit, Index,
    retrieve::{Effort, Failure, MAX_QUERY_BEAM, Query, Retriever},
};

/// One ranking to make.
pub(super) struct Question {
    pub query: Query,
    /// At least one.
    pub right: Vec<RightItem>,
}

pub(super) struct RightItem {
    /// `None` if the index lacks it, which is a miss.
    pub item: Option<u32>,
    pub grade: f64,
}

/// How well some questions were answered.
pub(super) struct Outcome {
    pub queries: usize,
    pub by_item: MetricsAt,
    pub by_id: MetricsAt,
    pub effort: Effort,
    /// For each question, the place of each of its right items.
    pub ranks: Vec<Vec<Ranked>>,
}

/// The first question that has no ranking.
pub(super) struct Unanswered {
    /// Its place among the questions.
    pub place: usize,
    pub failure: Failure,
}

impl Unanswered {
    /// `case` tells the user which question it is.
    pub fn into_error(self, case: String) -> Error {
        match self.failure {
            Failure::Refused(cause) => Error::input(format!("{case}: {cause}")),
            Failure::Search(cause) => cause,
            Failure::NoRoom => unreachable!("an evaluation waits for memory"),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Ranker<'a> {
    pub retriever: &'a Retriever,
    pub cutoffs: &'a Cutoffs,
    pub beam: usize,
    /// Whether the user chose it. If not, the search is that of a query without one.
    pub is_beam_given: bool,
}

impl<'a> Ranker<'a> {
    /// Without a `beam` it takes the model's, widened to the depth of a ranking.
    pub fn new(retriever: &'a Retriever, cutoffs: &'a Cutoffs, beam: Option<usize>) -> Self {
        let default = retriever.default_beam().clamp(cutoffs.depth(), MAX_QUERY_BEAM);
        Self { retriever, cutoffs, beam: beam.unwrap_or(default), is_beam_given: beam.is_some() }
    }

    /// A search counts `top_k` in IDs, and so gives at least as many items.
    pub fn sized(&self, query: Query) -> Query {
        let query = query.top_k(self.cutoffs.depth());
        if self.is_beam_given { query.beam(self.beam) } else { query }
    }

    /// Only if `is_graded` may a question have several right items. `advance` is given the number
    /// of questions in each batch that is done.
    pub fn rank(
        &self,
        questions: impl Iterator<Item = Question>,
        is_graded: bool,
        advance: &mut dyn FnMut(usize),
    ) -> Result<Outcome, Unanswered> {
        let (index, depth) = (self.retriever.index(), self.cutoffs.depth());
        let (mut by_item, mut by_id, mut effort) = (Vec::new(), Vec::new(), Effort::default());
        let batch_size = self.retriever.batch_size(&self.sized(Query::default()));

        let mut questions = questions.peekable();
        while questions.peek().is_some() {
            let batch = questions.by_ref().take(batch_size);
            let (queries, rights): (Vec<_>, Vec<_>) =
                batch.map(|question| (self.sized(question.query), question.right)).unzip();
            let rankings = self.retriever.rank(&queries);
            for ((ranking, query), right) in rankings.into_iter().zip(&queries).zip(&rights) {
                let place = by_item.len();
                let hits = match ranking {
                    Ok(ranking) => {
                        effort.add(&ranking, TOP_K);
                        ranking.hits
                    }
                    // One new user must not end an evaluation: such a prompt may have no tokens.
                    Err(Failure::Refused(_)) if has_empty_history(query, index) => Vec::new(),
                    Err(failure) => return Err(Unanswered { place, failure }),
                };
                by_item.push(rank_items(right, &hits, depth));
                by_id.push(rank_ids(right, &hits, index));
            }
            advance(queries.len());
        }
        let metrics = |all: &[Vec<Ranked>]| match is_graded {
            true => self.cutoffs.of_graded(all),
            false => self.cutoffs.of_ranks(all.iter().map(|only| only[0].rank)),
        };
        Ok(Outcome {
            queries: by_item.len(),
            by_item: metrics(&by_item),
            by_id: metrics(&by_id),
            effort,
            ranks: by_item,
        })
    }
}

fn has_empty_history(query: &Query, index: &Index) -> bool {
    query.history.as_ref().is_some_and(|all| all.iter().all(|it| index.items().find(it).is_none()))
}

/// Items that share an ID each take a place.
fn rank_items(right: &[RightItem], hits: &[Hit], depth: usize) -> Vec<Ranked> {
    let items = hits.iter().flat_map(Hit::items).take(depth);
    let ranks: HashMap<u32, usize> = items.copied().zip(0..).collect();
    let ranked = |right: &RightItem| Ranked {
        rank: right.item.and_then(|item| ranks.get(&item).copied()),
        grade: right.grade,
    };
    right.iter().map(ranked).collect()
}

/// Right items that share an ID are one right answer, with the best of their grades. Without
/// boosts, no two hits have the same ID.
fn rank_ids(right: &[RightItem], hits: &[Hit], index: &Index) -> Vec<Ranked> {
    let (mut grades, mut ranked) = (BTreeMap::new(), Vec::new());
    for &RightItem { item, grade } in right {
        match item.and_then(|item| index.id(item)) {
            Some(id) => {
                let best = grades.entry(id).or_insert(grade);
                *best = grade.max(*best);
            }
            None => ranked.push(Ranked { rank: None, grade }),
        }
    }
    let ranks: HashMap<&[u32], usize> = hits.iter().map(Hit::tokens).zip(0..).collect();
    for (id, grade) in grades {
        ranked.push(Ranked { rank: ranks.get(&id[..]).copied(), grade });
    }
    ranked
}
