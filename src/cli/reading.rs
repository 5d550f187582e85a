//! The flags of every command that reads a catalogue.

use std::path::Path;

use burn_static::index::{FileFault, Index, IndexError};
use burn_static::{
    Catalog,
    catalog::{DateOrder, DecimalMark, Format, ReadOptions},
};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::{progress, with};

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the catalogue (found from the file unless given)")]
pub struct ReadArgs {
    /// The column of IDs, or a column per level: names or numbers from 1, between commas
    #[arg(long, alias = "id-columns", value_name = "COLUMNS", value_delimiter = ',')]
    id_column: Vec<String>,
    /// The column of item names: a name or a number from 1
    #[arg(long, value_name = "COLUMN")]
    name_column: Option<String>,
    /// Name the items by their row, from 0
    #[arg(long, conflicts_with = "name_column")]
    numbered: bool,
    /// The file's format
    #[arg(long, value_parser = one_of(FORMATS))]
    format: Option<Format>,
    /// The character between cells, or `tab` or `space`
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<char>,
    /// The table has a header
    #[arg(long, conflicts_with = "no_header")]
    header: bool,
    /// The table has no header
    #[arg(long)]
    no_header: bool,
    /// The decimal mark of attributes
    #[arg(long, value_name = "MARK", value_parser = one_of(DECIMAL_MARKS))]
    decimal_mark: Option<DecimalMark>,
    #[command(flatten)]
    pub text: TextArgs,
}

// The flags that hold for every file that a command reads.
#[derive(clap::Args)]
pub struct TextArgs {
    /// The text's encoding, such as windows-1251 or shift_jis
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
];
const DECIMAL_MARKS: &[(&str, DecimalMark)] =
    &[("point", DecimalMark::Point), ("comma", DecimalMark::Comma)];
const DATE_ORDERS: &[(&str, DateOrder)] =
    &[("day-first", DateOrder::DayFirst), ("month-first", DateOrder::MonthFirst)];

impl ReadArgs {
    /// Reads a catalogue, and prints its warnings.
    pub fn read(&self, path: &Path) -> anyhow::Result<Catalog> {
        read(&self.options(), path)
    }

    pub fn options(&self) -> ReadOptions {
        let options = self.text.options().id_columns(&self.id_column);
        let options = if self.numbered { options.numbered() } else { options };
        let options = with(options, self.name_column.as_ref(), ReadOptions::name_column);
        let options = with(options, self.format, ReadOptions::format);
        let options = with(options, self.delimiter, ReadOptions::delimiter);
        let header = (self.header || self.no_header).then_some(self.header);
        let options = with(options, header, ReadOptions::header);
        with(options, self.decimal_mark, ReadOptions::decimal_mark)
    }
}

impl TextArgs {
    pub fn options(&self) -> ReadOptions {
        let options = with(ReadOptions::new(), self.encoding.as_ref(), ReadOptions::encoding);
        with(options, self.date_order, ReadOptions::date_order)
    }
}

/// Reads a catalogue with other options than the flags alone give, and prints its warnings.
pub fn read(options: &ReadOptions, path: &Path) -> anyhow::Result<Catalog> {
    let spinner = progress::spinner("reading the catalogue");
    let catalog = options.read(path)?;
    drop(spinner);
    catalog.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(catalog)
}

pub fn one_of<T: Copy + Send + Sync>(
    choices: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|choice| choice.0)).try_map(|name| {
        choices.iter().find(|choice| choice.0 == name).map(|choice| choice.1).ok_or("unknown value")
    })
}

fn delimiter(text: &str) -> Result<char, &'static str> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        "space" => Ok(' '),
        _ => text.parse().map_err(|_| "expected one character, `tab` or `space`"),
    }
}

/// The index in a file, or `None` if the file is for the catalogue readers to judge.
pub fn as_index(path: &Path) -> Result<Option<Index>, IndexError> {
    match Index::read(path) {
        Err(IndexError::Read { .. })
        | Err(IndexError::File { fault: FileFault::WrongFormat { .. }, .. }) => Ok(None),
        index => index.map(Some),
    }
}
