//! What a file's first rows say of its columns.

use std::{collections::HashSet, ops::Range};

use super::{
    Header, MAX_COLUMNS, ReadError, Readings, Result, Row, cell, list, looks_like_data,
    options::quoted,
};

pub(crate) struct Sample<'a> {
    pub(crate) header: &'a Header,
    pub(crate) rows: &'a [Row],
    /// The number of columns.
    pub(crate) width: usize,
    /// Whether these are all the file's rows.
    pub(crate) is_whole: bool,
}

impl<'a> Sample<'a> {
    pub(crate) fn new(header: &'a Header, rows: &'a [Row], is_whole: bool) -> Self {
        let widest = rows.iter().map(Row::len).max().unwrap_or(0);
        let width = if header.names.is_empty() { widest } else { header.names.len() };
        Self { header, rows, width, is_whole }
    }

    /// Each of `columns` as a reading of a `role`, which `flag` chooses. Equal columns are one.
    pub(crate) fn readings(
        &self,
        role: &str,
        flag: &str,
        columns: &[usize],
    ) -> Readings<Option<usize>> {
        let mut readings = Readings::of(role);
        for (at, &column) in columns.iter().enumerate() {
            let is_equal = |&other: &usize| {
                other == column
                    || self.is_whole
                        && self.rows.iter().all(|row| row.get(other) == row.get(column))
            };
            let (meaning, flag) = (self.header.mention(column), self.flag(flag, &[column]));
            readings =
                readings.or(!columns[..at].iter().any(is_equal), Some(column), meaning, &flag);
        }
        readings
    }

    /// The error for a role that no reading holds for.
    pub(crate) fn missing(&self, what: &str, advice: &str) -> ReadError {
        ReadError::columns(format!(
            "found no {what} ({}): {advice}",
            self.header.describe(self.width)
        ))
    }

    /// A flag that chooses these columns, for a message.
    pub(crate) fn flag(&self, flag: &str, columns: &[usize]) -> String {
        let word = |&column: &usize| match self.header.label(column) {
            label if quoted(&label) == label => label,
            _ => (column + 1).to_string(),
        };
        format!("{flag} {}", Vec::from_iter(columns.iter().map(word)).join(","))
    }

    /// The number of cells that most rows have. A sheet's cells cannot shift, so it has no such
    /// number.
    pub(crate) fn usual_width(&self) -> usize {
        let mut widths: Vec<_> = self.rows.iter().map(Row::width).collect();
        widths.sort_unstable();
        self.header
            .delimiter
            .filter(|_| !self.header.is_sheet)
            .map_or(usize::MAX, |_| widths[widths.len() / 2])
    }

    /// The columns that pass.
    pub(crate) fn select(&self, test: impl Fn(usize) -> bool) -> Vec<usize> {
        self.columns().filter(|&column| test(column)).collect()
    }

    /// Whether each cell of a column is a list in brackets.
    pub(crate) fn has_lists(&self, column: usize) -> bool {
        self.all(column, |cell| list::bracketed(cell).is_some())
    }

    /// Whether each row has a cell of its own in a column.
    pub(crate) fn is_distinct(&self, column: usize) -> bool {
        self.distinct(column) == self.rows.len()
    }

    /// Whether it has at least this `percent` as many different cells as rows.
    pub(crate) fn varies(&self, column: usize, percent: usize) -> bool {
        self.distinct(column) * 100 >= self.rows.len() * percent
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

    /// Whether a column has cells, and all of them pass.
    pub(crate) fn all(&self, column: usize, test: impl FnMut(&str) -> bool) -> bool {
        self.cells(column).next().is_some() && self.cells(column).all(test)
    }

    pub(crate) fn has_dates(&self, column: usize) -> bool {
        self.mostly(column, |cell| cell::parse_date(cell, None).is_some())
    }

    /// The columns, up to the limit on their number.
    pub(crate) fn columns(&self) -> Range<usize> {
        0..self.width.min(MAX_COLUMNS)
    }

    /// The column that an option names, if it is set.
    pub(crate) fn chosen(&self, option: &Option<String>) -> Result<Option<usize>> {
        option.as_ref().map(|name| self.header.choose(name, self.width)).transpose()
    }

    /// The columns that an option names, between commas.
    #[cfg(feature = "train")]
    pub(crate) fn chosen_all(&self, option: &Option<String>) -> Result<Vec<usize>> {
        let Some(names) = option else { return Ok(Vec::new()) };
        let most = if self.header.names.contains(names) { 1 } else { usize::MAX };
        names.splitn(most, ',').map(|name| self.header.choose(name, self.width)).collect()
    }

    pub(crate) fn distinct(&self, column: usize) -> usize {
        self.cells(column).collect::<HashSet<_>>().len()
    }

    pub(crate) fn numbers(&self, column: usize) -> impl Iterator<Item = u64> + Clone + use<'a> {
        self.cells(column).filter_map(|cell| cell.parse().ok())
    }

    /// Whether each of a column's numbers is one more than the one above.
    pub(crate) fn counts_up(&self, column: usize) -> bool {
        let first = self.numbers(column).next().unwrap_or(0);
        self.numbers(column).eq((0..self.rows.len() as u64).map(|row| first.saturating_add(row)))
    }

    /// Whether a column numbers the rows, from 0 or 1.
    pub(crate) fn counts_rows(&self, column: usize) -> bool {
        self.counts_up(column) && self.numbers(column).next() <= Some(1)
    }
}
