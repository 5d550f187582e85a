//! What a file's first rows say of its columns.

use std::{collections::HashSet, ops::Range};

use super::{Header, MAX_COLUMNS, ReadError, Row, cell, looks_like_data};

pub(crate) struct Sample<'a> {
    pub(crate) header: &'a Header,
    pub(crate) rows: &'a [Row],
    /// The number of columns.
    pub(crate) width: usize,
}

impl<'a> Sample<'a> {
    pub(crate) fn new(header: &'a Header, rows: &'a [Row]) -> Self {
        let widest = rows.iter().map(Row::len).max().unwrap_or(0);
        Self {
            header,
            rows,
            width: if header.names.is_empty() { widest } else { header.names.len() },
        }
    }

    pub(crate) fn has_header(&self) -> bool {
        !self.header.names.is_empty()
    }

    /// A column's cells that are not empty.
    pub(crate) fn cells(&self, column: usize) -> impl Iterator<Item = &'a str> + Clone + use<'a> {
        self.rows.iter().map(move |row| row.get(column)).filter(|cell| !cell.is_empty())
    }

    /// Whether at least half of a column's cells pass. A few bad cells must not hide a column:
    /// they get an error of their own later.
    pub(crate) fn mostly(&self, column: usize, mut test: impl FnMut(&str) -> bool) -> bool {
        let passing = self.cells(column).filter(|cell| test(cell)).count();
        passing > 0 && passing * 2 >= self.cells(column).count()
    }

    pub(crate) fn is_data(&self, column: usize) -> bool {
        self.mostly(column, looks_like_data)
    }

    /// The share of a column's cells that pass, from 0 to 1.
    pub(crate) fn share(&self, column: usize, test: impl Fn(&str) -> bool) -> f64 {
        let passing = self.cells(column).filter(|cell| test(cell)).count();
        passing as f64 / self.cells(column).count().max(1) as f64
    }

    /// Whether a column has cells, and all of them pass.
    pub(crate) fn all(&self, column: usize, test: impl FnMut(&str) -> bool) -> bool {
        self.cells(column).next().is_some() && self.cells(column).all(test)
    }

    /// `2011-06-01` and `4,50` can also be read as IDs.
    pub(crate) fn has_dates_or_prices(&self, column: usize) -> bool {
        self.mostly(column, |cell| cell::parse_date(cell, None).is_some())
            || self.mostly(column, |c| cell::parse_number(c, cell::DecimalMark::Comma).is_some())
    }

    /// The columns, up to the limit on their number.
    pub(crate) fn columns(&self) -> Range<usize> {
        0..self.width.min(MAX_COLUMNS)
    }

    /// The column that an option names, if it is set.
    pub(crate) fn chosen(&self, option: &Option<String>) -> Result<Option<usize>, ReadError> {
        option.as_ref().map(|name| self.header.choose(name, self.width)).transpose()
    }

    pub(crate) fn distinct(&self, column: usize) -> usize {
        self.cells(column).collect::<HashSet<_>>().len()
    }

    pub(crate) fn numbers(&self, column: usize) -> impl Iterator<Item = u64> + Clone + use<'a> {
        self.cells(column).filter_map(|cell| cell.parse().ok())
    }

    /// Whether a column numbers the rows, from 0 or 1.
    pub(crate) fn counts_rows(&self, column: usize) -> bool {
        let rows = self.rows.len() as u64;
        self.numbers(column).eq(0..rows) || self.numbers(column).eq(1..=rows)
    }
}
