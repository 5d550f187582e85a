//! What a user can say of a file, where the guess is wrong.

use serde::{Deserialize, Serialize};

use crate::catalog::{DateOrder, DecimalMark, Items};

/// The kind of a file. Any of them may be compressed with gzip.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Format {
    /// CSV, TSV, or cells between spaces.
    Table,
    /// Plain text in which each line is one cell.
    Lines,
    /// JSON or JSON Lines.
    Json,
    /// A NumPy array.
    Npy,
    /// Parquet, which needs the `parquet` feature.
    Parquet,
}

/// How to read a catalogue. Whatever is not set is found from the file.
///
/// A column is given by its name, in any letter case, or by its number from 1.
///
/// ```no_run
/// use burn_static::catalog::ReadOptions;
///
/// let catalog = ReadOptions::new().name_column("sku").id_columns(["c1", "c2"]).read("items.csv")?;
/// catalog.warnings().iter().for_each(|warning| eprintln!("{warning}"));
/// # Ok::<(), burn_static::catalog::ReadError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ReadOptions {
    pub(crate) format: Option<Format>,
    pub(crate) encoding: Option<String>,
    pub(crate) delimiter: Option<char>,
    pub(crate) header: Option<bool>,
    pub(crate) id_columns: Vec<String>,
    pub(crate) name_column: Option<String>,
    pub(crate) numbered: bool,
    pub(crate) decimal_mark: Option<DecimalMark>,
    pub(crate) date_order: Option<DateOrder>,
    pub(crate) earlier: Option<Items>,
}

impl ReadOptions {
    /// Options that leave everything to be found from the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the format, whatever the file's ending and content say.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Sets the encoding of a text file that has no byte-order mark, by a label of the WHATWG
    /// Encoding Standard such as `windows-1251` or `shift_jis`.
    pub fn encoding(self, label: impl Into<String>) -> Self {
        Self { encoding: Some(label.into()), ..self }
    }

    /// Sets the ASCII character between a table's cells. A space stands for any run of spaces.
    pub fn delimiter(self, delimiter: char) -> Self {
        Self { delimiter: Some(delimiter), ..self }
    }

    /// Sets whether a table has a header.
    pub fn header(self, has_header: bool) -> Self {
        Self { header: Some(has_header), ..self }
    }

    /// Sets the column that holds the whole ID, or a column for each level, in order.
    pub fn id_columns(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { id_columns: columns.into_iter().map(Into::into).collect(), ..self }
    }

    /// Sets the column that holds the items' names.
    pub fn name_column(self, column: impl Into<String>) -> Self {
        Self { name_column: Some(column.into()), numbered: false, ..self }
    }

    /// Names the items by their row, from `"0"`, and takes no column for names.
    pub fn numbered(self) -> Self {
        Self { name_column: None, numbered: true, ..self }
    }

    /// Sets the decimal mark of attributes.
    pub fn decimal_mark(self, mark: DecimalMark) -> Self {
        Self { decimal_mark: Some(mark), ..self }
    }

    /// Sets how to read attributes such as `01/02/2024`.
    pub fn date_order(self, order: DateOrder) -> Self {
        Self { date_order: Some(order), ..self }
    }

    /// Reads the rows as a continuation of `items`, for adding them to an index. An attribute that
    /// is text there stays text, and rows without names are numbered on from the highest number
    /// among its names.
    pub fn continuing(self, items: &Items) -> Self {
        Self { earlier: Some(items.clone()), ..self }
    }
}
