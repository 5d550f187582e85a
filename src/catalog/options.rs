//! The options for reading a catalogue's file.

use super::{AttributeType, DateOrder, DecimalMark, Format, Items, read::attribute_name};
use crate::table::FileOptions;

/// Options for reading a catalogue. Anything that is not set is detected from the file, and a file
/// that can be read in several ways is rejected.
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
    pub(crate) file: FileOptions,
    pub(crate) id_columns: Vec<String>,
    pub(crate) name_column: Option<String>,
    pub(crate) numbered: bool,
    pub(crate) count_from: Option<usize>,
    pub(crate) digits: Option<bool>,
    pub(crate) id_base: Option<u32>,
    pub(crate) transposed: Option<bool>,
    /// Attributes by name, with the types that were declared for them.
    pub(crate) types: Vec<(String, AttributeType)>,
    pub(crate) decimal_mark: Option<DecimalMark>,
    pub(crate) date_order: Option<DateOrder>,
    pub(crate) earlier: Option<Items>,
}

impl ReadOptions {
    /// Creates options that detect everything from the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the format, whatever the file's ending and content say.
    pub fn format(mut self, format: Format) -> Self {
        self.file.format = Some(format);
        self
    }

    /// Sets the encoding of a text file that has no byte-order mark, by a label of the WHATWG
    /// Encoding Standard such as `windows-1251` or `shift_jis`. The default is UTF-8.
    pub fn encoding(mut self, label: impl Into<String>) -> Self {
        self.file.encoding = Some(label.into());
        self
    }

    /// Sets the character between a table's cells. A space stands for any run of spaces.
    pub fn delimiter(self, delimiter: char) -> Self {
        self.long_delimiter(delimiter)
    }

    /// Sets a delimiter of any length, such as `::`.
    pub fn long_delimiter(mut self, delimiter: impl Into<String>) -> Self {
        self.file.delimiter = Some(delimiter.into());
        self
    }

    /// Sets the sheet of an Excel workbook. The default is the only sheet that holds a table.
    pub fn sheet(mut self, name: impl Into<String>) -> Self {
        self.file.sheet = Some(name.into());
        self
    }

    /// Sets whether a table has a header, or the keys of a JSON object name its columns.
    pub fn header(mut self, has_header: bool) -> Self {
        self.file.header = Some(has_header);
        self
    }

    /// Sets the column that holds the whole ID, or a column for each level, in order. In a file of
    /// several arrays, give the array's name.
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

    /// Renumbers items that are named by their row or by numbers, so that the lowest is `first`.
    pub fn count_from(self, first: u32) -> Self {
        Self { count_from: Some(first as usize), ..self }
    }

    /// Sets whether an ID such as `410` has a code for each digit, or is one code. By default it is
    /// one code, unless some ID has a leading zero.
    pub fn digits(self, digits: bool) -> Self {
        Self { digits: Some(digits), ..self }
    }

    /// Reads an array as `[levels, items]`.
    pub fn transposed(self) -> Self {
        Self { transposed: Some(true), ..self }
    }

    /// Reads an array as `[items, levels]`, even if it has only a few, long rows.
    pub fn untransposed(self) -> Self {
        Self { transposed: Some(false), ..self }
    }

    /// Reads each ID as one number, whose digits in `base` are its codes.
    pub fn id_base(self, base: u32) -> Self {
        Self { id_base: Some(base), ..self }
    }

    /// Declares the type of an attribute, if the file has it. Cells of another type are treated as
    /// missing, and a warning counts them.
    pub fn attribute_type(mut self, column: &str, kind: AttributeType) -> Self {
        self.types.push((attribute_name(column), kind));
        self
    }

    /// Sets the decimal mark of attributes.
    pub fn decimal_mark(self, mark: DecimalMark) -> Self {
        Self { decimal_mark: Some(mark), ..self }
    }

    /// Sets whether the day or the month comes first in dates such as `01/02/2024`.
    pub fn date_order(self, order: DateOrder) -> Self {
        Self { date_order: Some(order), ..self }
    }

    /// Reads the rows as a continuation of `items`, for adding them to an index. An attribute that
    /// is text in `items` stays text. Rows without names are numbered after the highest number
    /// among the names of `items`.
    pub fn continuing(self, items: &Items) -> Self {
        Self { earlier: Some(items.clone()), ..self }
    }
}
