//! The flags of every command that reads a catalogue.

use std::path::{Path, PathBuf};

use burn_static::{
    Catalog, Error, ErrorKind,
    catalog::{AttributeType, Attributes, DateOrder, DecimalMark, Format, Items, ReadOptions},
    index::Index,
};

use super::{
    flags::{one_of, with},
    progress,
    reports::Reports,
};

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the catalogue (found from the file unless given)")]
pub struct ReadArgs {
    /// The column of IDs, or one column per level: names or numbers from 1, separated by commas
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    id_column: Vec<String>,
    /// The column of item names: a name or a number from 1
    #[arg(long, value_name = "COLUMN")]
    name_column: Option<String>,
    /// Name the items by their row, from 0
    #[arg(long, conflicts_with = "name_column")]
    numbered: bool,
    /// Renumber items that are named by their row or by numbers, so that the lowest is N
    #[arg(long, value_name = "N")]
    pub count_from: Option<u32>,
    /// Read an ID such as 410 as one code for each digit [default: only if some ID has a leading
    /// zero]
    #[arg(long, conflicts_with = "no_digits")]
    digits: bool,
    /// Read an ID such as 0410 as one code
    #[arg(long)]
    no_digits: bool,
    /// Read each ID as one number, whose digits in this base are its codes
    #[arg(long, value_name = "N", conflicts_with_all = ["digits", "no_digits"])]
    id_base: Option<u32>,
    /// Read the array as a row for each level, and a column for each item
    #[arg(long, conflicts_with = "no_transpose")]
    transpose: bool,
    /// Read the array as a row for each item, however few the items are
    #[arg(long)]
    no_transpose: bool,
    #[command(flatten)]
    table: TableArgs,
    /// Join titles and other attributes from this file, by item name
    #[arg(long, value_name = "FILE")]
    pub attributes: Option<PathBuf>,
    /// The column of item names in the --attributes file
    #[arg(long, value_name = "COLUMN", requires = "attributes")]
    join_column: Option<String>,
    /// The delimiter between cells in the --attributes file
    #[arg(long, value_name = "TEXT", value_parser = delimiter, requires = "attributes")]
    attributes_delimiter: Option<String>,
    /// The sheet of the --attributes file, if it is an Excel workbook
    #[arg(long, value_name = "NAME", requires = "attributes")]
    attributes_sheet: Option<String>,
    /// Whether the --attributes file has a header
    #[arg(long, value_name = "BOOL", requires = "attributes")]
    attributes_header: Option<bool>,
    /// Set an attribute's type: `number`, `date` or `text`. Cells of another type are counted, and
    /// treated as missing
    #[arg(long = "type", value_name = "COLUMN=TYPE", value_parser = declaration)]
    types: Vec<(String, AttributeType)>,
    /// The decimal mark of attributes
    #[arg(long, value_name = "MARK", value_parser = one_of(DECIMAL_MARKS))]
    decimal_mark: Option<DecimalMark>,
    #[command(flatten)]
    pub text: TextArgs,
}

// The flags that say how a file is cut into rows and cells.
#[derive(clap::Args)]
pub struct TableArgs {
    /// The file's format
    #[arg(long, value_parser = one_of(FORMATS))]
    format: Option<Format>,
    /// The delimiter between cells, such as `;`, `::`, `tab` or `space`
    #[arg(long, value_name = "TEXT", value_parser = delimiter)]
    delimiter: Option<String>,
    /// The sheet of an Excel workbook
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// The table has a header, or the keys of the JSON object are its columns
    #[arg(long, conflicts_with = "no_header")]
    header: bool,
    /// The table has no header
    #[arg(long)]
    no_header: bool,
}

// The flags that hold for every file that a command reads.
#[derive(clap::Args, Default, PartialEq)]
pub struct TextArgs {
    /// The text's encoding, such as windows-1252, shift_jis or utf-16le [default: UTF-8, or by its
    /// byte-order mark]
    #[arg(long, value_name = "LABEL")]
    encoding: Option<String>,
    /// How to read a date such as 01/02/2024
    #[arg(long, value_name = "ORDER", value_parser = one_of(DATE_ORDERS))]
    date_order: Option<DateOrder>,
}

const FORMATS: &[(&str, Format)] = &[
    ("table", Format::Table),
    ("lines", Format::Lines),
    ("json", Format::Json),
    ("npy", Format::Npy),
    ("parquet", Format::Parquet),
    ("npz", Format::Npz),
    ("pytorch", Format::Pytorch),
    ("xlsx", Format::Xlsx),
];
const TYPES: [AttributeType; 3] = [AttributeType::Number, AttributeType::Date, AttributeType::Text];
const DECIMAL_MARKS: &[(&str, DecimalMark)] =
    &[("point", DecimalMark::Point), ("comma", DecimalMark::Comma)];
const DATE_ORDERS: &[(&str, DateOrder)] =
    &[("day-first", DateOrder::DayFirst), ("month-first", DateOrder::MonthFirst)];

impl ReadArgs {
    pub fn options(&self) -> ReadOptions {
        let options = self.attribute_options().id_columns(&self.id_column);
        let options = if self.numbered { options.numbered() } else { options };
        let options = if self.transpose { options.transposed() } else { options };
        let options = if self.no_transpose { options.untransposed() } else { options };
        let options = with(options, self.id_base, ReadOptions::id_base);
        let options = with(options, self.name_column.as_ref(), ReadOptions::name_column);
        let options = with(options, self.count_from, ReadOptions::count_from);
        let digits = (self.digits || self.no_digits).then_some(self.digits);
        self.table.apply(with(options, digits, ReadOptions::digits))
    }

    /// The options that hold for the file of attributes too.
    fn attribute_options(&self) -> ReadOptions {
        let mut options = with(self.text.options(), self.decimal_mark, ReadOptions::decimal_mark);
        for (column, kind) in &self.types {
            options = options.attribute_type(column, *kind);
        }
        options
    }

    /// Reads `--attributes`, once the catalogue is read. One of the two must have each `--type`.
    pub fn attributes(
        &self,
        items: &Items,
        reports: &mut Reports,
    ) -> anyhow::Result<Option<Attributes>> {
        let options =
            with(self.attribute_options(), self.join_column.as_ref(), ReadOptions::name_column);
        let options =
            with(options, self.attributes_delimiter.as_ref(), ReadOptions::long_delimiter);
        let options = with(options, self.attributes_sheet.as_ref(), ReadOptions::sheet);
        let options = with(options, self.attributes_header, ReadOptions::header);
        let spinner = progress::spinner("reading the attributes");
        let attributes = self.attributes.as_ref().map(|path| options.read_attributes(path, items));
        drop(spinner);
        let attributes = attributes.transpose()?;
        attributes.iter().for_each(|read| reports.add(read.warnings(), [read.report()]));
        for (column, _) in &self.types {
            let mut read = reports.files.iter().flat_map(|report| &report.columns);
            let is_read = read.any(|own| is_named(&own.column, column));
            anyhow::ensure!(
                is_read,
                "--type names {column:?}, but no file that was read has that column"
            );
        }
        Ok(attributes)
    }

    /// `index` with `--attributes` joined to it.
    pub fn joined(&self, index: Index, reports: &mut Reports) -> anyhow::Result<Index> {
        Ok(match self.attributes(index.items(), reports)? {
            Some(attributes) => index.with_attributes(&attributes),
            None => index,
        })
    }

    /// Whether a flag is set that only a catalogue has a use for.
    #[cfg(feature = "train")]
    pub fn is_for_catalog(&self) -> bool {
        let has_columns = !self.id_column.is_empty() || self.name_column.is_some() || self.numbered;
        let has_attributes = self.attributes.is_some() || !self.types.is_empty();
        let has_shape = self.digits
            || self.no_digits
            || self.transpose
            || self.no_transpose
            || self.table.header
            || self.table.no_header;
        has_columns || has_attributes || has_shape || self.count_from.or(self.id_base).is_some()
    }
}

impl TableArgs {
    pub fn apply(&self, options: ReadOptions) -> ReadOptions {
        let options = with(options, self.format, ReadOptions::format);
        let options = with(options, self.delimiter.as_ref(), ReadOptions::long_delimiter);
        let options = with(options, self.sheet.as_ref(), ReadOptions::sheet);
        with(options, (self.header || self.no_header).then_some(self.header), ReadOptions::header)
    }
}

impl TextArgs {
    pub fn options(&self) -> ReadOptions {
        let options = with(ReadOptions::new(), self.encoding.as_ref(), ReadOptions::encoding);
        with(options, self.date_order, ReadOptions::date_order)
    }
}

/// Whether `wanted`, from `--type`, names `column`: in any letter case, by its attribute's name, or
/// without its type.
fn is_named(column: &str, wanted: &str) -> bool {
    let words = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    let (column, wanted) = (words(column), words(wanted));
    column == wanted
        || wanted == format!("column_{column}")
        || column.starts_with(&format!("{wanted}:"))
}

pub fn read(options: &ReadOptions, path: &Path, reports: &mut Reports) -> anyhow::Result<Catalog> {
    let spinner = progress::spinner("reading the catalogue");
    let catalog = options.read(path)?;
    drop(spinner);
    reports.add(catalog.warnings(), catalog.report());
    Ok(catalog)
}

pub fn delimiter(text: &str) -> Result<String, &'static str> {
    match text {
        "" => Err("expected some characters, `tab` or `space`"),
        "tab" | "\\t" => Ok("\t".into()),
        "space" => Ok(" ".into()),
        _ => Ok(text.into()),
    }
}

fn declaration(text: &str) -> Result<(String, AttributeType), &'static str> {
    let parsed = text.rsplit_once('=').and_then(|(column, name)| {
        Some((column.into(), TYPES.into_iter().find(|kind| kind.to_string() == name.trim())?))
    });
    parsed.ok_or("expected a column and a type, as in price=number, sold=date or code=text")
}

/// The index in a file, or `None` if the file is for the catalogue readers to judge.
pub fn as_index(path: &Path) -> Result<Option<Index>, Error> {
    match Index::open(path) {
        Err(error) if matches!(error.kind(), ErrorKind::Io(_) | ErrorKind::WrongFormat) => Ok(None),
        index => index.map(Some),
    }
}
