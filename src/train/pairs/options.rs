//! What a user can say of a file of pairs, where the file leaves it open.

use std::path::PathBuf;

use crate::{
    Index,
    catalog::{Items, ReadOptions},
};

/// Options for reading [`Pairs`](super::Pairs). Whatever is not set is detected from the file, and
/// an ambiguous file is refused.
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
    pub(super) query_lists: Option<QueryLists>,
    pub(super) count_from: Option<u32>,
    pub(super) catalog: Option<Items>,
    pub(super) index: Option<Index>,
    #[cfg(feature = "text")]
    pub(super) tokenizer: Option<crate::text::Tokenizer>,
}

/// How to read a query cell that holds a list of several texts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum QueryLists {
    /// Each text is a query.
    Each,
    /// The texts are one query, with spaces between them.
    Join,
    /// The cell is one query as written, brackets included, even if it looks like a list or a map.
    Text,
}

impl PairOptions {
    /// Creates options that detect everything from the file and read every split.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the format, encoding, delimiter, header and sheet from `reading`.
    pub fn reading(self, reading: ReadOptions) -> Self {
        Self { reading, ..self }
    }

    /// Sets the catalogue items that the pairs should name. They are used to find the item column
    /// when no column name identifies it.
    pub fn catalog(self, items: &Items) -> Self {
        Self { catalog: Some(items.clone()), ..self }
    }

    /// Sets the [`catalog`](Self::catalog) from an index, so that an answer may also give an item
    /// by its ID.
    pub fn index(self, index: &Index) -> Self {
        Self { index: Some(index.clone()), ..self.catalog(index.items()) }
    }

    /// Sets the catalogue as `index` does, for an index whose IDs are tokens of `tokenizer`.
    #[cfg(feature = "text")]
    pub fn text_index(self, index: &Index, tokenizer: &crate::text::Tokenizer) -> Self {
        Self { tokenizer: tokenizer.spelling_of(index).ok(), ..self.index(index) }
    }

    /// Sets the number that the file uses for the catalogue's lowest-numbered item.
    pub fn count_from(self, first: u32) -> Self {
        Self { count_from: Some(first), ..self }
    }

    /// Sets how to read a query cell that holds a list of several texts.
    pub fn query_lists(self, lists: QueryLists) -> Self {
        Self { query_lists: Some(lists), ..self }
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

    /// Ignores any column of grades, so that every row is a right answer.
    pub fn ungraded(self) -> Self {
        Self { grade_column: None, ungraded: true, ..self }
    }

    /// Reads the pairs as qrels, which name each query by an ID. The file at `path` has the text
    /// for each ID.
    pub fn queries_file(self, path: impl Into<PathBuf>) -> Self {
        Self { queries: Some(path.into()), ..self }
    }
}
