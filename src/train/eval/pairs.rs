//! How well a model finds the items of pairs.

use rayon::prelude::*;

use super::{
    Evaluation, Measurement, Metrics, MetricsAt,
    bm25::Bm25,
    metrics::{Cutoffs, Ranked},
    ranker::{Outcome, Question, Ranker, RightItem, Unanswered},
};
use crate::{
    Error,
    catalog::Items,
    retrieve::{Failure, QueryError, Retriever},
    table::excerpt,
    train::{
        error::require,
        pairs::{Pair, Pairs},
    },
};

/// The pairs of one query: at least one.
type Group<'a> = Vec<&'a Pair>;

impl Pairs {
    /// Measures how well the retriever ranks each query's right items in its top 10. `beam` must be
    /// at least 10. An item that is not in the index counts as a miss. `progress` is called with
    /// the number of pairs done. [`Evaluation::measure`] gives more figures.
    ///
    /// Where a query has several right items, recall is the share of them that is found, and NDCG
    /// takes their grades as gains.
    pub fn evaluate(
        &self,
        retriever: &Retriever,
        beam: usize,
        mut progress: impl FnMut(usize),
    ) -> Result<Metrics, QueryError> {
        let (groups, cutoffs) = (self.groups(), Cutoffs::default());
        let (mut sizes, mut done) = (groups.iter().map(Vec::len), 0);
        let advance = &mut |queries| {
            done += sizes.by_ref().take(queries).sum::<usize>();
            progress(done);
        };
        let outcome = self.rank(&groups, Ranker::new(retriever, &cutoffs, Some(beam)), advance);
        outcome.map(|outcome| outcome.by_item.into()).map_err(|Unanswered { place, failure }| {
            let text = &groups[place][0].query;
            let error = failure.explain(&groups[place][0].to_query());
            match error.field() {
                Some("text" | "messages") => {
                    QueryError::malformed(format!("{}: {error}", excerpt(text)))
                }
                _ => error,
            }
        })
    }

    pub(super) fn groups(&self) -> Vec<Group<'_>> {
        let mut groups = vec![Vec::new(); self.query_count()];
        self.pairs.iter().for_each(|pair| groups[pair.group].push(pair));
        groups
    }

    /// Searches for each of `chosen`.
    pub(super) fn search(
        &self,
        chosen: &[Group],
        ranker: Ranker,
        advance: &mut dyn FnMut(usize),
    ) -> Result<Outcome, Error> {
        self.rank(chosen, ranker, advance).map_err(|unanswered| {
            let text = excerpt(&chosen[unanswered.place][0].query);
            unanswered.into_error(text)
        })
    }

    fn rank(
        &self,
        chosen: &[Group],
        ranker: Ranker,
        advance: &mut dyn FnMut(usize),
    ) -> Result<Outcome, Unanswered> {
        let query = |group: &Group| group[0].to_query();
        for (place, group) in chosen.iter().enumerate() {
            let checked = ranker.sized(query(group)).check();
            checked.map_err(|error| Unanswered { place, failure: Failure::Refused(error) })?;
        }
        let items = ranker.retriever.index().items();
        let right = |pair: &&Pair| RightItem { item: items.find(&pair.item), grade: pair.grade };
        let question = |group: &Group| Question {
            query: query(group),
            right: group.iter().map(right).collect(),
        };
        ranker.rank(chosen.iter().map(question), self.is_judged, advance)
    }
}

impl Evaluation {
    pub(super) fn measure_pairs(
        &self,
        pairs: &Pairs,
        ranker: Ranker,
        progress: &mut dyn FnMut(usize, usize),
    ) -> Result<Measurement, Error> {
        let (count, groups) = (pairs.iter().len(), pairs.groups());
        require(count > 0, "the number of pairs", "at least 1", count)?;
        let needs_log = self.exclude_seen || self.cold_start;
        require(!needs_log, "the data for seen items or cold start", "a log", "pairs")?;

        require(self.since.is_none(), "the data for a period", "a log", "pairs")?;

        let outcome = pairs.search(&groups, ranker, &mut super::counter(groups.len(), progress))?;
        let items = ranker.retriever.index().items();
        Ok(Measurement {
            bm25: Some(by_keywords(&groups, items, ranker.cutoffs)),
            pairs: Some(count),
            unknown_pairs: Some(
                pairs.iter().filter(|(_, item)| items.find(item).is_none()).count(),
            ),
            ..Measurement::new(ranker, outcome)
        })
    }
}

fn by_keywords(groups: &[Group], items: &Items, cutoffs: &Cutoffs) -> MetricsAt {
    let bm25 = Bm25::new(items);
    let ranks = |group: &Group| {
        let ranking = bm25.rank(&group[0].query, cutoffs.depth());
        let rank = |name| ranking.iter().position(|&item| Some(item) == items.find(name));
        group.iter().map(|pair| Ranked { rank: rank(&pair.item), grade: pair.grade }).collect()
    };
    cutoffs.of_graded(&groups.par_iter().map(ranks).collect::<Vec<_>>())
}
