//! Queries in text, each with the items that answer it.

mod layout;
mod options;
mod queries;
mod read;

use std::path::Path;

pub use options::PairOptions;

use super::Metrics;
use crate::{
    catalog::{ReadError, ReadOptions, ReadReport, ReadWarning},
    retrieve::{Query, QueryError, Retriever},
    table::excerpt,
};

/// The queries that are searched between two calls of an evaluation's `progress`.
const CHUNK: usize = 64;

/// Pairs of a query and the name of an item. A query with two right items is two pairs.
#[derive(Clone, Debug, Default)]
pub struct Pairs {
    pairs: Vec<Pair>,
    /// Whether they come with grades or from qrels.
    is_judged: bool,
    warnings: Vec<ReadWarning>,
    reports: Vec<ReadReport>,
}

#[derive(Clone, Debug)]
struct Pair {
    query: String,
    item: String,
    /// Above 0.
    grade: f64,
    /// The pairs of one group are one query in an evaluation. Groups count from 0, in order.
    group: usize,
}

impl<Q: Into<String>, I: Into<String>> FromIterator<(Q, I)> for Pairs {
    fn from_iter<T: IntoIterator<Item = (Q, I)>>(pairs: T) -> Self {
        let pair = |(group, (query, item)): (usize, (Q, I))| Pair {
            query: query.into(),
            item: item.into(),
            grade: 1.0,
            group,
        };
        Self { pairs: pairs.into_iter().enumerate().map(pair).collect(), ..Self::default() }
    }
}

impl Pairs {
    /// Reads a table, JSON records or Parquet with the columns `query` and `item`, or two columns
    /// without a header. If there is a column `split`, it takes the rows that have `split` in it.
    /// Of `options`, those about the file count, and not those about a catalogue's columns.
    /// [`PairOptions`] chooses the columns, and reads qrels.
    pub fn read(
        path: impl AsRef<Path>,
        split: &str,
        options: &ReadOptions,
    ) -> Result<Self, ReadError> {
        PairOptions::new().reading(options.clone()).split(split).read(path)
    }

    /// Each query and its item. Those that were judged irrelevant are not among them.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.pairs.iter().map(|pair| (pair.query.as_str(), pair.item.as_str()))
    }

    /// The number of queries in an evaluation: with grades or qrels the different ones, and
    /// otherwise one for each pair.
    pub fn queries(&self) -> usize {
        self.pairs.iter().map(|pair| pair.group + 1).max().unwrap_or(0)
    }

    /// What the file's owner may not have intended.
    pub fn warnings(&self) -> &[ReadWarning] {
        &self.warnings
    }

    /// How the file of pairs was read, and then any file of queries.
    pub fn reports(&self) -> &[ReadReport] {
        &self.reports
    }

    /// Ranks each query's items among the best 10 for it, at a `beam` of at least 10. An item
    /// that is not in the index is a miss. `progress` gets the number of pairs that are done.
    ///
    /// Where a query has several right items, recall is the share of them that is found, and NDCG
    /// takes their grades as gains.
    pub fn evaluate(
        &self,
        retriever: &Retriever,
        beam: usize,
        mut progress: impl FnMut(usize),
    ) -> Result<Metrics, QueryError> {
        let mut groups = vec![Vec::new(); self.queries()];
        self.pairs.iter().for_each(|pair| groups[pair.group].push(pair));
        let (mut each, mut done) = (Vec::with_capacity(groups.len()), 0);
        for chunk in groups.chunks(CHUNK) {
            let query = |pairs: &Vec<&Pair>| Query::from_text(&pairs[0].query).top_k(10).beam(beam);
            let answers = retriever.retrieve(&chunk.iter().map(query).collect::<Vec<_>>());
            for (pairs, answer) in chunk.iter().zip(answers) {
                let answer = answer.map_err(|error| match error.field() {
                    Some("text") => {
                        QueryError::malformed(format!("{}: {error}", excerpt(&pairs[0].query)))
                    }
                    _ => error,
                })?;
                let rank = |pair: &Pair| answer.hits.iter().position(|hit| hit.item == pair.item);
                each.push(pairs.iter().map(|pair| (rank(pair), pair.grade)).collect::<Vec<_>>());
                done += pairs.len();
            }
            progress(done);
        }
        Ok(match self.is_judged {
            true => Metrics::of_graded(&each),
            false => Metrics::of(each.iter().map(|only| only[0].0)),
        })
    }
}
