//! What a file's first rows say of its columns.

use std::collections::HashSet;

use super::spelling;
use crate::catalog::{
    ReadErrorKind, cell,
    input::{Header, Row, looks_like_data},
};

pub(super) struct Sample<'a> {
    pub(super) header: &'a Header,
    pub(super) rows: &'a [Row],
    /// The number of columns.
    pub(super) width: usize,
}

impl<'a> Sample<'a> {
    pub(super) fn new(header: &'a Header, rows: &'a [Row]) -> Self {
        let widest = rows.iter().map(Row::len).max().unwrap_or(0);
        Self {
            header,
            rows,
            width: if header.names.is_empty() { widest } else { header.names.len() },
        }
    }

    pub(super) fn has_header(&self) -> bool {
        !self.header.names.is_empty()
    }

    /// A column's cells that are not empty.
    pub(super) fn cells(&self, column: usize) -> impl Iterator<Item = &'a str> + Clone + use<'a> {
        self.rows.iter().map(move |row| row.get(column)).filter(|cell| !cell.is_empty())
    }

    /// Whether at least half of a column's cells pass. A few bad cells must not hide a column:
    /// they get an error of their own later.
    pub(super) fn mostly(&self, column: usize, mut test: impl FnMut(&str) -> bool) -> bool {
        let passing = self.cells(column).filter(|cell| test(cell)).count();
        passing > 0 && passing * 2 >= self.cells(column).count()
    }

    pub(super) fn is_data(&self, column: usize) -> bool {
        self.mostly(column, looks_like_data)
    }

    /// `2011-06-01` and `4,50` can also be read as IDs.
    pub(super) fn has_dates_or_prices(&self, column: usize) -> bool {
        self.mostly(column, |cell| cell::parse_date(cell, None).is_some())
            || self.mostly(column, |c| cell::parse_number(c, cell::DecimalMark::Comma).is_some())
    }

    /// The column that looks most like whole IDs. Dates and decimal commas look a little like them.
    pub(super) fn id_column(&self, candidates: impl Iterator<Item = usize>) -> Option<usize> {
        let mut id = Vec::new();
        let scored = candidates.filter_map(|column| {
            let mut longest = 0;
            let is_id = |cell: &str| {
                let fault = spelling::parse_id(cell, &mut id).err().map(|error| error.kind());
                let is_id = matches!(fault, None | Some(ReadErrorKind::Limit))
                    && (id.len() > 1 || cell.starts_with('['))
                    && spelling::parse_code(cell).is_err();
                longest = longest.max(if is_id { id.len() } else { 0 });
                is_id
            };
            self.mostly(column, is_id).then(|| {
                let is_date = self.mostly(column, |cell| cell::parse_date(cell, None).is_some());
                (!is_date, longest, std::cmp::Reverse(column))
            })
        });
        scored.max().map(|(.., column)| column.0)
    }

    pub(super) fn distinct(&self, column: usize) -> usize {
        self.cells(column).collect::<HashSet<_>>().len()
    }

    pub(super) fn numbers(&self, column: usize) -> impl Iterator<Item = u64> + Clone + use<'a> {
        self.cells(column).filter_map(|cell| cell.parse().ok())
    }

    /// Whether a column numbers the rows, from 0 or 1.
    pub(super) fn counts_rows(&self, column: usize) -> bool {
        let rows = self.rows.len() as u64;
        self.numbers(column).eq(0..rows) || self.numbers(column).eq(1..=rows)
    }
}
