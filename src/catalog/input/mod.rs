//! Files as people save them, turned into rows of text or a matrix of numbers. Nothing here knows
//! what a catalogue is, so interactions and embeddings are read the same way.

mod delimited;
mod error;
mod header;
mod json;
pub(crate) mod npy;
mod options;
#[cfg(feature = "parquet")]
mod parquet;
mod row;
mod sniff;
mod source;
mod text;

pub(crate) use error::{Place, excerpt};
pub use error::{ReadError, ReadErrorKind, ReadWarning};
pub(crate) use header::{Header, looks_like_data, plain_name};
pub use options::{Format, ReadOptions};
pub(crate) use row::Row;
pub(crate) use source::Source;

use text::Text;

/// The most bytes in one row of a text file.
pub const MAX_ROW_BYTES: usize = 16 << 20;
/// The most named columns in a file.
pub const MAX_COLUMNS: usize = 4096;

/// What a caller knows of the file that it asks for.
pub(crate) struct Expected<'a> {
    /// Whether a text, as the file spells it, is a usual name of a column. It finds the header.
    pub(crate) is_column_name: &'a dyn Fn(&str) -> bool,
    /// Whether a line is one cell, unless the file's ending or its tabs say otherwise.
    pub(crate) prefers_lines: bool,
    /// Whether a row of words above numbers is a header, even without a usual name.
    pub(crate) guesses_header: bool,
}

impl<'a> Expected<'a> {
    /// A table whose columns usually have these names.
    pub(crate) fn names(is_column_name: &'a dyn Fn(&str) -> bool) -> Self {
        Self { is_column_name, prefers_lines: false, guesses_header: true }
    }
}

/// Takes each row with the header so far: a JSON record can add columns.
pub(crate) type RowSink<'a> = &'a mut dyn FnMut(&Header, &Row) -> Result<(), ReadError>;

impl Source<'_> {
    /// Gives `sink` every row that is not empty, in order. Errors, the sink's too, name the file.
    pub(crate) fn read_rows(
        self,
        options: &ReadOptions,
        expected: &Expected,
        sink: RowSink,
    ) -> Result<Vec<ReadWarning>, ReadError> {
        let name = self.name().to_owned();
        let warnings = rows(self, options, expected, sink).map_err(|error| error.in_file(&name))?;
        Ok(warnings.into_iter().map(|warning| warning.in_file(&name)).collect())
    }
}

fn rows(
    source: Source,
    options: &ReadOptions,
    expected: &Expected,
    sink: RowSink,
) -> Result<Vec<ReadWarning>, ReadError> {
    let refuse = |message| Err(ReadError::new(ReadErrorKind::Syntax, message));
    if source.is_safetensors() {
        return refuse(
            "this is an index or another safetensors file: give the file that it was made from",
        );
    }
    let format = source.format(options);
    match format {
        Some(Format::Npy) => return refuse("expected text or Parquet, got a NumPy array"),
        #[cfg(feature = "parquet")]
        Some(Format::Parquet) => return parquet::read(source, sink).map(|()| Vec::new()),
        #[cfg(not(feature = "parquet"))]
        Some(Format::Parquet) => return refuse("Parquet needs burn-static's `parquet` feature"),
        _ => {}
    }
    let mut text = Text::new(source, options.encoding.as_deref())?;
    let head = text.head()?;
    let format = format.unwrap_or_else(|| sniff::format(head, options, expected));
    let mut warnings = match format {
        Format::Json => json::read(text.read_all()?, expected, sink)?,
        Format::Lines => delimited::read_lines(&mut text, options, sink).map(|()| Vec::new())?,
        _ => delimited::read_table(&mut text, options, expected, sink)?,
    };
    warnings.extend(text.into_warning());
    Ok(warnings)
}
