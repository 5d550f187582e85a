//! Queries in text, each with the items that answer it.

mod cells;
mod layout;
mod options;
mod queries;
mod read;

use std::path::Path;

pub use options::{PairOptions, QueryLists};

use crate::{
    catalog::{ReadError, ReadOptions, ReadReport, ReadWarning},
    table::message::Message,
};

/// Pairs of a query and the name of an item. A query with two right items is two pairs.
#[derive(Clone, Debug, Default)]
pub struct Pairs {
    pub(super) pairs: Vec<Pair>,
    /// Whether they come with grades or from qrels.
    pub(super) is_judged: bool,
    /// The validation split of a file whose training split these are.
    pub(super) validation: Option<Box<Pairs>>,
    warnings: Vec<ReadWarning>,
    reports: Vec<ReadReport>,
}

#[derive(Clone, Debug)]
pub(super) struct Pair {
    /// The text, or the last of the messages.
    pub query: String,
    pub messages: Option<Vec<Message>>,
    pub item: String,
    /// Above 0.
    pub grade: f64,
    /// The pairs of one group are one query in an evaluation. Groups count from 0, in order.
    pub group: usize,
}

impl<Q: Into<String>, I: Into<String>> FromIterator<(Q, I)> for Pairs {
    fn from_iter<T: IntoIterator<Item = (Q, I)>>(pairs: T) -> Self {
        let pair = |(group, (query, item)): (usize, (Q, I))| Pair {
            query: query.into(),
            messages: None,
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

    /// Each query and its item. Those that were judged irrelevant are not among them. Of a query in
    /// [`messages`](Self::messages), this has the last.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.pairs.iter().map(|pair| (pair.query.as_str(), pair.item.as_str()))
    }

    /// For each of those pairs, its query's chat messages if it has them.
    pub fn messages(&self) -> impl ExactSizeIterator<Item = Option<&[Message]>> {
        self.pairs.iter().map(|pair| pair.messages.as_deref())
    }

    /// The number of queries in an evaluation: with grades or qrels the different ones, and
    /// otherwise one for each pair.
    pub fn query_count(&self) -> usize {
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
}
