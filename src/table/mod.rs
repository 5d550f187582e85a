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
pub(crate) mod message;
mod options;
#[cfg(feature = "parquet")]
mod parquet;
mod readings;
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
pub(crate) use header::{Header, Usual, looks_like_data, plain_name, untyped};
pub(crate) use options::FileOptions;
pub use options::Format;
pub(crate) use readings::{Readings, plainest};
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
/// Readings that all still hold after this many rows, or bytes of them, are left to a flag.
const MAX_SAMPLE_ROWS: usize = 1_000_000;
const MAX_SAMPLE_BYTES: usize = 256 << 20;

/// What a caller knows of the file that it asks for.
pub(crate) struct Expected<'a> {
    /// Whether a text, as the file spells it, is a usual name of a column.
    pub(crate) is_column_name: &'a dyn Fn(&str) -> bool,
    /// Whether a line is one cell, unless the file's ending or its content says otherwise.
    pub(crate) prefers_lines: bool,
    /// Whether cells may hold sentences, so that a space is no sign of a delimiter.
    pub(crate) has_prose: bool,
    /// Whether the file may be TREC's qrels.
    pub(crate) is_qrels: bool,
    /// Where the rows hold words, one usual name among them may be there by chance. A header is
    /// then a row with two, or a first row with a name that passes this test.
    pub(crate) is_sure_name: Option<&'a dyn Fn(&str) -> bool>,
    /// The readings are first tested against this many rows.
    pub(crate) sample_rows: usize,
}

impl<'a> Expected<'a> {
    /// A table whose columns usually have these names.
    pub(crate) fn names(is_column_name: &'a dyn Fn(&str) -> bool) -> Self {
        let (prefers_lines, has_prose, is_qrels) = (false, false, false);
        Self {
            is_column_name,
            prefers_lines,
            has_prose,
            is_qrels,
            is_sure_name: None,
            sample_rows: 1000,
        }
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

    /// Counts and warns of the `rows` that were left out, if there are any.
    pub(crate) fn skipped(&mut self, tally: &Tally, rows: &'static str) {
        if let Some((example, place)) = tally.first.clone() {
            self.warn(place, format!("skipped {} {rows}, such as {example}", tally.count));
            self.report.count_any(rows, tally.count);
        }
    }

    /// Says in the report how something was read.
    pub(crate) fn note(&mut self, note: impl Into<String>) {
        self.report.notes.push(note.into());
    }

    /// The warnings and the report, each with the file's name.
    pub(crate) fn finish(self, file: &str) -> (Vec<ReadWarning>, ReadReport) {
        let warnings = self.warnings.into_iter().map(|warning| warning.in_file(file));
        (warnings.collect(), ReadReport { file: file.into(), ..self.report })
    }
}

/// The rows that were left out for one reason.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) count: usize,
    /// The cell that was the reason, quoted.
    pub(crate) first: Option<(String, Place)>,
}

impl Tally {
    pub(crate) fn add(&mut self, cell: &str, row: &Row) {
        self.count += 1;
        self.first.get_or_insert_with(|| (excerpt(cell), row.start.clone()));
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
    /// to the collector that it returns. While it finds several readings, it gets more rows.
    pub(crate) fn collect<C: Collect>(
        self,
        options: &FileOptions,
        expected: &Expected,
        start: impl Fn(&Sample) -> Result<C, ReadError>,
    ) -> Result<(C, Table), ReadError> {
        let start_with = |sample: Sample| {
            let mut collector = start(&sample)?;
            for row in sample.rows {
                collector.push(sample.header, row)?;
            }
            Ok::<C, ReadError>(collector)
        };
        let (mut rows, mut collector) = (Vec::new(), None::<C>);
        let (mut wanted, mut bytes) = (expected.sample_rows, 0);
        let table = self.read_rows(options, expected, &mut |header, row| {
            if let Some(collector) = &mut collector {
                return collector.push(header, row);
            }
            rows.push(row.clone());
            bytes += row.bytes();
            let is_full = rows.len() >= MAX_SAMPLE_ROWS || bytes >= MAX_SAMPLE_BYTES;
            if rows.len() == wanted || is_full {
                match start_with(Sample::new(header, &rows, false)) {
                    Err(error) if error.kind() == ReadErrorKind::Ambiguous && !is_full => {
                        wanted *= 10
                    }
                    started => (collector, rows) = (Some(started?), Vec::new()),
                }
            }
            Ok(())
        })?;
        match collector {
            Some(collector) => Ok((collector, table)),
            None => Ok((start_with(Sample::new(&table.header, &rows, true))?, table)),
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
    match format.map_or_else(|| sniff::format(head, options, expected), Ok)? {
        Format::Json => json::read(text.read_all()?, options, expected, sink),
        Format::Lines => delimited::read_lines(&mut text, options, sink),
        _ => delimited::read_table(&mut text, options, expected, sink),
    }
}
