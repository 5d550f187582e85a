//! Whether a file is a catalogue, a log or pairs.

use std::path::Path;

use super::{interactions, known};
use crate::{
    catalog::{ReadOptions, spelling, usual},
    table::{Expected, Header, Sample, Source, Usual, cell, list},
};

const QUERIES: [Usual; 4] =
    [known::QUERIES[0], known::QUERIES[1], known::QUERY_IDS, Usual("textid instruction")];

/// What `burn-static inspect` takes a file for.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Catalog,
    Log,
    Pairs,
}

impl FileKind {
    /// Guesses from the first rows. A file that cannot be read is left to the catalogue's reader.
    pub fn guess(path: &Path, options: &ReadOptions) -> Self {
        let others = [usual::IDS, Usual("title name output answer completion")];
        let names = [&interactions::ALL_NAMES[..], &QUERIES, &others].concat();
        let expected = Expected { names, words: Some(Usual("")), ..Expected::default() };
        let Ok(source) = Source::open(path) else { return Self::Catalog };
        source.peek(&options.file, &expected, Self::of).unwrap_or(Self::Catalog)
    }

    fn of(sample: &Sample) -> Self {
        let header = sample.header;
        if QUERIES.iter().any(|usual| header.find(*usual).is_some()) {
            return Self::Pairs;
        } else if header
            .find(interactions::USERS)
            .or(header.find(interactions::HISTORIES))
            .is_some()
        {
            return Self::Log;
        } else if header.find(usual::IDS).is_some()
            || sample.mostly(0, |cell| {
                cell.starts_with('<')
                    || sample.has_header() && sample.width > 1 && spelling::is_id(cell)
            })
        {
            return Self::Catalog;
        } else if let Some(column) = header.find(Usual(Header::VALUE)) {
            return Self::of_lists(sample.cells(column).filter_map(list::texts).collect());
        } else if sample.has_header() {
            return Self::Catalog;
        }
        let repeats = |column| sample.distinct(column) < sample.rows.len();
        let is_number = |cell: &str| cell.parse::<f64>().is_ok();
        let is_even = sample.rows.iter().all(|row| row.len() == sample.width);
        let has_times = (1..sample.columns().end)
            .any(|column| interactions::TimeKind::of(sample, column).is_dated());
        let is_qrels = sample.width == 4
            && sample.all(1, |cell| cell == "Q0" || cell == "0")
            && sample.all(3, is_number);
        let is_sentence = |cell: &str| cell.contains(' ') && cell.contains(char::is_alphabetic);
        match () {
            () if is_qrels && repeats(0) => Self::Pairs,
            () if has_times
                && sample.width <= 8
                && sample.cells(1).all(|cell| !cell.contains(' ')) =>
            {
                Self::Log
            }
            () if sample.width == 2 && sample.mostly(0, is_sentence) && !sample.is_data(1) => {
                Self::Pairs
            }
            () if sample.width == 2 && is_even && sample.distinct(0) * 2 <= sample.rows.len() => {
                Self::Log
            }
            () if header.delimiter == Some(b' ') && sample.width > 2 => Self::of_lists(
                sample
                    .rows
                    .iter()
                    .map(|row| row.cells().skip(1).map(String::from).collect())
                    .collect(),
            ),
            () => Self::Catalog,
        }
    }

    /// IDs are codes, and differ little in length.
    fn of_lists(lists: Vec<Vec<String>>) -> Self {
        let lengths = || lists.iter().map(Vec::len);
        let spread = lengths().max().unwrap_or(0) - lengths().min().unwrap_or(0);
        let all = || lists.iter().flatten();
        let has_tags = lists.iter().all(|list| list.len() > 1 && spelling::is_id(&list.concat()))
            || all().all(|value| value.starts_with('<'));
        let has_codes = all().all(|value| cell::is_digits(value)) && spread <= 4;
        if has_tags || has_codes { Self::Catalog } else { Self::Log }
    }
}
