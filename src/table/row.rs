//! One row of any format, as text.

use super::{Header, Place, ReadError, formula};

/// Cells without the spaces around them. Empty cells at the end do not count.
#[derive(Clone, Debug, Default)]
pub(crate) struct Row {
    text: String,
    ends: Vec<usize>,
    len: usize,
    /// Where the row starts. Only JSON sets the column.
    pub(crate) start: Place,
}

impl Row {
    #[inline]
    pub(super) fn reset(&mut self, start: Place) {
        self.text.clear();
        self.ends.clear();
        self.len = 0;
        self.start = start;
    }

    #[inline]
    pub(super) fn push(&mut self, cell: &str) {
        let cell = trim(cell);
        formula::push_unguarded(&mut self.text, cell);
        self.ends.push(self.text.len());
        if !cell.is_empty() {
            self.len = self.ends.len();
        }
    }

    /// The number of cells up to the last that is not empty.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// A cell, from 0. It is empty past the end.
    #[inline]
    pub(crate) fn get(&self, column: usize) -> &str {
        match self.ends.get(column) {
            Some(&end) => &self.text[if column == 0 { 0 } else { self.ends[column - 1] }..end],
            None => "",
        }
    }

    /// A cell that must hold `what`, and so not be empty.
    #[inline]
    pub(crate) fn filled(
        &self,
        header: &Header,
        column: usize,
        what: &str,
    ) -> Result<&str, ReadError> {
        match self.get(column) {
            "" => Err(ReadError::expected(what, "").at(self.place(header, column))),
            cell => Ok(cell),
        }
    }

    pub(crate) fn cells(&self) -> impl Iterator<Item = &str> + Clone {
        (0..self.len).map(|column| self.get(column))
    }

    /// The place of a cell, for a message.
    pub(crate) fn place(&self, header: &Header, column: usize) -> Place {
        header.place(self.start.clone(), column)
    }
}

/// Also trims what cannot be seen: a zero-width space, the byte-order mark of a file that was
/// appended to another, and the end-of-file mark of DOS.
#[inline]
pub(super) fn trim(text: &str) -> &str {
    match text.as_bytes() {
        [first, .., last] if first.is_ascii_graphic() && last.is_ascii_graphic() => text,
        _ => text.trim_matches(|c: char| {
            c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\u{1a}')
        }),
    }
}
