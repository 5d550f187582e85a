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
    /// without a header. If the file has a column named `split`, only the rows whose value there is
    /// the argument `split` are read. The file settings of `options` apply, and its settings for a
    /// catalogue's columns are ignored. Use [`PairOptions`] to choose the columns or to read qrels.
    pub fn read(
        path: impl AsRef<Path>,
        split: &str,
        options: &ReadOptions,
    ) -> Result<Self, ReadError> {
        PairOptions::new().reading(options.clone()).split(split).read(path)
    }

    /// Iterates over the pairs as a query and an item name. Pairs that were judged irrelevant are
    /// left out. A query made of chat [`messages`](Self::messages) is given as its last message.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.pairs.iter().map(|pair| (pair.query.as_str(), pair.item.as_str()))
    }

    /// Iterates over each pair's chat messages, in the order of `iter`. A query in plain text gives
    /// `None`.
    pub fn messages(&self) -> impl ExactSizeIterator<Item = Option<&[Message]>> {
        self.pairs.iter().map(|pair| pair.messages.as_deref())
    }

    /// The number of queries in an evaluation. With grades or qrels, this is the number of distinct
    /// queries. Otherwise each pair counts as a query.
    pub fn query_count(&self) -> usize {
        self.pairs.iter().map(|pair| pair.group + 1).max().unwrap_or(0)
    }

    /// Warnings about things in the file that may be mistakes.
    pub fn warnings(&self) -> &[ReadWarning] {
        &self.warnings
    }

    /// Reports on how the files were read: first the file of pairs, then the file of queries if
    /// there is one.
    pub fn reports(&self) -> &[ReadReport] {
        &self.reports
    }
}
