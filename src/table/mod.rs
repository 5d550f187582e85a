//! Files as people save them, turned into rows of text or a matrix of numbers. Nothing here knows
//! what an item is, so catalogues, logs, pairs and embeddings are all read the same way.

pub(crate) mod array;
pub(crate) mod cell;
mod delimited;
mod error;
pub(crate) mod formula;
mod grid;
mod header;
mod json;
pub(crate) mod list;
mod options;
#[cfg(feature = "parquet")]
mod parquet;
mod report;
mod row;
mod sample;
mod sniff;
mod source;
mod text;
mod value;
#[cfg(feature = "xlsx")]
mod xlsx;
mod zipped;

pub(crate) use error::{Place, excerpt};
pub use error::{ReadError, ReadErrorKind, ReadWarning};
pub(crate) use header::{Header, looks_like_data, plain_name, untyped};
pub(crate) use options::FileOptions;
pub use options::Format;
pub use report::{AttributeType, ColumnReport, ColumnRole, ReadReport};
pub(crate) use row::Row;
pub(crate) use sample::Sample;
pub(crate) use source::Source;
pub use value::{Date, Value};

use text::Text;

/// The most bytes in one row of a text file.
pub const MAX_ROW_BYTES: usize = 16 << 20;
/// The most named columns in a file.
pub const MAX_COLUMNS: usize = 4096;

/// What a caller knows of the file that it asks for.
pub(crate) struct Expected<'a> {
    /// Whether a text, as the file spells it, is a usual name of a column.
    pub(crate) is_column_name: &'a dyn Fn(&str) -> bool,
    /// Whether a line is one cell, unless the file's ending or its content says otherwise.
    pub(crate) prefers_lines: bool,
    /// Where the rows hold words, one usual name among them may be there by chance. A header is
    /// then a row with two, or a first row with a name that passes this test.
    pub(crate) is_sure_name: Option<&'a dyn Fn(&str) -> bool>,
    /// The columns are chosen from this many rows.
    pub(crate) sample_rows: usize,
}

impl<'a> Expected<'a> {
    /// A table whose columns usually have these names.
    pub(crate) fn names(is_column_name: &'a dyn Fn(&str) -> bool) -> Self {
        Self { is_column_name, prefers_lines: false, is_sure_name: None, sample_rows: 1000 }
    }
}

/// What is known of a file once its rows are read.
pub(crate) struct Table {
    pub(crate) header: Header,
    pub(crate) warnings: Vec<ReadWarning>,
    /// It has the format and what was left out. The caller adds what the columns became.
    pub(crate) report: ReadReport,
}

impl Table {
    fn new(format: Format, header: Header) -> Self {
        Self { header, warnings: Vec::new(), report: ReadReport::new(format) }
    }

    pub(crate) fn warn(&mut self, place: Place, message: impl Into<String>) {
        self.warnings.push(ReadWarning::new(place, message));
    }

    /// The warnings and the report, each with the file's name.
    pub(crate) fn finish(self, file: &str) -> (Vec<ReadWarning>, ReadReport) {
        let warnings = self.warnings.into_iter().map(|warning| warning.in_file(file));
        (warnings.collect(), ReadReport { file: file.into(), ..self.report })
    }
}

/// Takes each row with the header so far: a JSON record or a Parquet part can add columns.
pub(crate) type RowSink<'a> = &'a mut dyn FnMut(&Header, &Row) -> Result<(), ReadError>;

/// Makes something of a file's rows.
pub(crate) trait Collect {
    fn push(&mut self, header: &Header, row: &Row) -> Result<(), ReadError>;
}

impl Source<'_> {
    /// What `look` makes of the first rows, unless they cannot be read. The rest is not read.
    #[cfg(any(feature = "text", feature = "train"))]
    pub(crate) fn peek<T>(
        self,
        options: &FileOptions,
        expected: &Expected,
        look: impl Fn(&Sample) -> T,
    ) -> Option<T> {
        enum NoRows {}
        impl Collect for NoRows {
            fn push(&mut self, _: &Header, _: &Row) -> Result<(), ReadError> {
                match *self {}
            }
        }

        let found = std::cell::Cell::new(None);
        // Only an error stops a reader.
        _ = self.collect(options, expected, |sample| {
            found.set(Some(look(sample)));
            Err::<NoRows, _>(ReadError::columns("the first rows are enough"))
        });
        found.into_inner()
    }

    /// Lets `start` choose the columns from the first rows, which may be none, and gives every row
    /// to the collector that it returns.
    pub(crate) fn collect<C: Collect>(
        self,
        options: &FileOptions,
        expected: &Expected,
        start: impl Fn(&Sample) -> Result<C, ReadError>,
    ) -> Result<(C, Table), ReadError> {
        let start_with = |header: &Header, rows: &[Row]| {
            let mut collector = start(&Sample::new(header, rows))?;
            for row in rows {
                collector.push(header, row)?;
            }
            Ok::<C, ReadError>(collector)
        };
        let (mut first_rows, mut collector) = (Vec::new(), None::<C>);
        let table = self.read_rows(options, expected, &mut |header, row| {
            if let Some(collector) = &mut collector {
                return collector.push(header, row);
            }
            first_rows.push(row.clone());
            if first_rows.len() == expected.sample_rows {
                collector = Some(start_with(header, &first_rows)?);
            }
            Ok(())
        })?;
        match collector {
            Some(collector) => Ok((collector, table)),
            None => Ok((start_with(&table.header, &first_rows)?, table)),
        }
    }

    /// Gives `sink` every row, in order.
    pub(crate) fn read_rows(
        self,
        options: &FileOptions,
        expected: &Expected,
        sink: RowSink,
    ) -> Result<Table, ReadError> {
        if self.is_safetensors() {
            return Err(ReadError::syntax(
                "this is an index or another safetensors file: give the file that it was made from",
            ));
        }
        let format = self.format(options)?;
        if options.sheet.is_some() && format != Some(Format::Xlsx) {
            return Err(ReadError::columns("--sheet is for an Excel workbook, and this is none"));
        }
        match format {
            Some(array @ (Format::Npy | Format::Npz | Format::Pytorch)) => {
                Err(ReadError::syntax(format!("expected a table, got a {array}")))
            }
            #[cfg(feature = "parquet")]
            Some(Format::Parquet) => parquet::read(self, sink),
            #[cfg(not(feature = "parquet"))]
            Some(Format::Parquet) => Err(ReadError::needs_feature("Parquet", "parquet")),
            #[cfg(feature = "xlsx")]
            Some(Format::Xlsx) => xlsx::read(self, options, expected, sink),
            #[cfg(not(feature = "xlsx"))]
            Some(Format::Xlsx) => Err(ReadError::needs_feature("an Excel workbook", "xlsx")),
            text_format => read_text(self, text_format, options, expected, sink),
        }
    }
}

fn read_text(
    source: Source,
    format: Option<Format>,
    options: &FileOptions,
    expected: &Expected,
    sink: RowSink,
) -> Result<Table, ReadError> {
    let mut text = Text::new(source, options.encoding.as_deref())?;
    let head = text.head()?;
    let mut table = match format.unwrap_or_else(|| sniff::format(head, options, expected)) {
        Format::Json => json::read(text.read_all()?, expected, sink)?,
        Format::Lines => delimited::read_lines(&mut text, options, sink)?,
        _ => delimited::read_table(&mut text, options, expected, sink)?,
    };
    table.warnings.extend(text.into_warning());
    Ok(table)
}
