//! What a user can say of a file of pairs, where the guess is wrong.

use std::path::PathBuf;

use crate::catalog::{Items, ReadOptions};

/// How to read [`Pairs`](super::Pairs). Whatever is not set is found from the file.
///
/// A column is given by its name, in any letter case, or by its number from 1.
///
/// ```no_run
/// use burn_static::train::PairOptions;
///
/// let pairs = PairOptions::new().queries_file("queries.jsonl").read("qrels/test.tsv")?;
/// # Ok::<(), burn_static::catalog::ReadError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PairOptions {
    pub(super) reading: ReadOptions,
    pub(super) split: Option<String>,
    pub(super) query_column: Option<String>,
    pub(super) item_column: Option<String>,
    pub(super) grade_column: Option<String>,
    pub(super) ungraded: bool,
    pub(super) queries: Option<PathBuf>,
    pub(super) catalog: Option<Items>,
}

impl PairOptions {
    /// Options that leave everything to be found from the file, and take every split.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the format, encoding, delimiter, header and sheet from `reading`.
    pub fn reading(self, reading: ReadOptions) -> Self {
        Self { reading, ..self }
    }

    /// Gives the items that the pairs should name. They tell the column of items where no name
    /// does.
    pub fn catalog(self, items: &Items) -> Self {
        Self { catalog: Some(items.clone()), ..self }
    }

    /// Takes only the rows of this split, if the file has a column `split`. With `train`, the
    /// validation rows are kept aside, for `FineTuning` to choose its best epoch by.
    pub fn split(self, split: impl Into<String>) -> Self {
        Self { split: Some(split.into()), ..self }
    }

    /// Sets the column of queries, or with [`queries_file`](Self::queries_file) the column of their IDs.
    pub fn query_column(self, column: impl Into<String>) -> Self {
        Self { query_column: Some(column.into()), ..self }
    }

    /// Sets the column of items.
    pub fn item_column(self, column: impl Into<String>) -> Self {
        Self { item_column: Some(column.into()), ..self }
    }

    /// Sets the column of relevance grades. Only an item with a grade above 0 is right.
    pub fn grade_column(self, column: impl Into<String>) -> Self {
        Self { grade_column: Some(column.into()), ungraded: false, ..self }
    }

    /// Takes no column for grades, so that every row is a right answer.
    pub fn ungraded(self) -> Self {
        Self { grade_column: None, ungraded: true, ..self }
    }

    /// Reads the pairs as qrels, which name each query by an ID. This file has each ID's text.
    pub fn queries_file(self, path: impl Into<PathBuf>) -> Self {
        Self { queries: Some(path.into()), ..self }
    }
}
