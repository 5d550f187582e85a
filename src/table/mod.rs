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

pub(crate) use error::{Place, Result, excerpt};
pub use error::{ReadError, ReadErrorKind, ReadWarning};
pub(crate) use header::{Header, Usual, looks_like_data, plain_name, untyped};
pub(crate) use options::FileOptions;
pub use options::Format;
pub(crate) use readings::{Readings, plainest};
pub use report::{AttributeType, ColumnReport, ColumnRole, ReadReport};
pub(crate) use row::{Line, Row};
pub(crate) use sample::Sample;
pub(crate) use source::Source;
pub use value::{Date, Value};

use text::Text;

/// The most bytes in one row of a text file.
pub const MAX_ROW_BYTES: usize = 16 << 20;
/// The most named columns in a file.
pub(crate) const MAX_COLUMNS: usize = 4096;
/// The readings are first tested against this many rows.
const FIRST_SAMPLE_ROWS: usize = 1000;
/// Readings that all still hold after this many rows, or bytes of them, are left to a flag.
const MAX_SAMPLE_ROWS: usize = 1_000_000;
const MAX_SAMPLE_BYTES: usize = 256 << 20;

/// What a caller knows of the file that it asks for.
#[derive(Default)]
pub(crate) struct Expected<'a> {
    /// The usual names of its columns.
    pub(crate) names: Vec<Usual>,
    /// The options that name columns.
    pub(crate) chosen: Vec<&'a String>,
    /// Where the rows hold words, one usual name among them may be there by chance. A header is
    /// then a row with two, or a first row with one that is not among these.
    pub(crate) words: Option<Usual>,
    /// Whether a line is one cell, unless the file's ending or its content says otherwise.
    pub(crate) prefers_lines: bool,
    /// Whether cells may hold sentences, so that a space is no sign of a delimiter.
    pub(crate) has_prose: bool,
    /// Whether the file may be TREC's qrels.
    pub(crate) is_qrels: bool,
}

impl Expected<'_> {
    fn is_name(&self, text: &str) -> bool {
        let mut chosen = self.chosen.iter().flat_map(|all| all.split(',').chain([all.as_str()]));
        self.names.iter().any(|usual| usual.has(text))
            || chosen.any(|own| !looks_like_data(own) && plain_name(own) == plain_name(text))
    }
}

/// What is known of a file once its rows are read.
pub(crate) struct Table {
    pub(crate) header: Header,
    pub(crate) warnings: Vec<ReadWarning>,
    /// The report, with the format and what was left out. The caller adds the columns' roles.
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
    pub(crate) fn finish(self) -> (Vec<ReadWarning>, ReadReport) {
        let named = |warning: ReadWarning| warning.in_file(&self.report.file);
        (self.warnings.into_iter().map(named).collect(), self.report)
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
    pub(crate) fn add(&mut self, cell: &str, row: Line) {
        self.count += 1;
        self.first.get_or_insert_with(|| (excerpt(cell), row.start.clone()));
    }
}

pub(crate) type RowSink<'a> = &'a mut dyn FnMut(Line) -> Result<()>;

/// Makes something of a file's rows.
pub(crate) trait Collect {
    type Output;

    fn push(&mut self, row: Line) -> Result<()>;
    fn finish(self, table: Table) -> Result<Self::Output>;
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
        let (mut header, mut rows) = (Header::default(), Vec::new());
        _ = self.read_rows(options, expected, &mut |line| {
            header.clone_from(line.header);
            rows.push(line.row.clone());
            // Only an error stops a reader.
            if rows.len() < FIRST_SAMPLE_ROWS { Ok(()) } else { Err(ReadError::empty("more")) }
        });
        (!rows.is_empty())
            .then(|| look(&Sample::new(&header, &rows, rows.len() < FIRST_SAMPLE_ROWS)))
    }

    /// Lets `start` choose the columns from the first rows, and gives every row to the collector
    /// that it returns. While it finds several readings, it gets more rows.
    pub(crate) fn collect<C: Collect>(
        self,
        options: &FileOptions,
        expected: &Expected,
        start: impl Fn(&Sample) -> Result<C>,
    ) -> Result<C::Output> {
        let file = self.name().to_owned();
        let start_with = |sample: Sample| {
            let mut collector = start(&sample)?;
            sample
                .rows
                .iter()
                .try_for_each(|row| collector.push(Line { header: sample.header, row }))?;
            Ok::<C, ReadError>(collector)
        };
        let (mut rows, mut collector) = (Vec::new(), None::<C>);
        let (mut wanted, mut bytes) = (FIRST_SAMPLE_ROWS, 0);
        let table = self.read_rows(options, expected, &mut |row| {
            if let Some(collector) = &mut collector {
                return collector.push(row);
            }
            rows.push(Row::clone(&row));
            bytes += row.bytes();
            let is_full = rows.len() >= MAX_SAMPLE_ROWS || bytes >= MAX_SAMPLE_BYTES;
            if rows.len() == wanted || is_full {
                match start_with(Sample::new(row.header, &rows, false)) {
                    Err(error) if error.kind() == ReadErrorKind::Ambiguous && !is_full => {
                        wanted *= 10
                    }
                    started => (collector, rows) = (Some(started?), Vec::new()),
                }
            }
            Ok(())
        });
        let finish = |mut table: Table| {
            table.report.file.clone_from(&file);
            match collector {
                Some(collector) => collector.finish(table),
                None if rows.is_empty() => Err(ReadError::empty("rows")),
                None => start_with(Sample::new(&table.header, &rows, true))?.finish(table),
            }
        };
        table.and_then(finish).map_err(|error| error.in_file(&file))
    }

    /// Gives `sink` every row, in order.
    pub(crate) fn read_rows(
        self,
        options: &FileOptions,
        expected: &Expected,
        sink: RowSink,
    ) -> Result<Table> {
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
) -> Result<Table> {
    let mut text = Text::new(source, options.encoding.as_deref())?;
    let head = text.head()?;
    match format.map_or_else(|| sniff::format(head, options, expected), Ok)? {
        Format::Json => json::read(text.read_all()?, options, expected, sink),
        Format::Lines => delimited::read_lines(&mut text, options, sink),
        _ => delimited::read_table(&mut text, options, expected, sink),
    }
}
