//! One row of any format, whose cells are texts, lists or maps.

use serde_json::Value;

use super::{Header, Place, ReadError, Result, formula, list};

/// Cells without the spaces around them. Empty cells at the end do not count.
#[derive(Clone, Debug, Default)]
pub(crate) struct Row {
    text: String,
    ends: Vec<usize>,
    len: usize,
    /// The columns that the file gives a list or a map. Those are kept as JSON.
    nested: Vec<usize>,
    /// Where the row starts. Only JSON sets the column.
    pub(crate) start: Place,
}

impl Row {
    #[inline]
    pub(super) fn reset(&mut self, start: Place) {
        self.text.clear();
        self.ends.clear();
        self.nested.clear();
        self.len = 0;
        self.start = start;
    }

    pub(super) fn push(&mut self, cell: &str) {
        self.push_plain(&formula::unguarded(trim(cell)));
    }

    /// Adds a cell that has no guards, and no spaces around it. A call for each cell would slow
    /// the reading of a large file.
    #[inline(always)]
    pub(super) fn push_plain(&mut self, cell: &str) {
        self.text.push_str(cell);
        self.ends.push(self.text.len());
        if !cell.is_empty() {
            self.len = self.ends.len();
        }
    }

    /// Marks the next cell as a list or a map.
    pub(super) fn nest(&mut self) {
        self.nested.push(self.ends.len());
    }

    /// About how much memory it takes.
    pub(super) fn bytes(&self) -> usize {
        self.text.len() + size_of_val(&self.ends[..])
    }

    /// The number of cells, with any empty ones at the end.
    pub(super) fn width(&self) -> usize {
        self.ends.len()
    }

    /// The number of cells up to the last that is not empty.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// A cell as the file spells it, from 0. It is empty past the end.
    #[inline]
    pub(crate) fn get(&self, column: usize) -> &str {
        match self.ends.get(column) {
            Some(&end) => &self.text[if column == 0 { 0 } else { self.ends[column - 1] }..end],
            None => "",
        }
    }

    /// A cell that the file gives as a list or a map.
    #[inline]
    pub(crate) fn nested(&self, column: usize) -> Option<Value> {
        self.nested.contains(&column).then(|| list::parse(self.get(column)))?
    }

    pub(crate) fn cells(&self) -> impl Iterator<Item = &str> + Clone {
        (0..self.len).map(|column| self.get(column))
    }
}

/// A row with the header so far: a JSON record or a Parquet part can add columns.
#[derive(Clone, Copy)]
pub(crate) struct Line<'a> {
    pub(crate) header: &'a Header,
    pub(crate) row: &'a Row,
}

impl std::ops::Deref for Line<'_> {
    type Target = Row;

    fn deref(&self) -> &Row {
        self.row
    }
}

impl<'a> Line<'a> {
    /// A cell that must hold `what` as one text.
    #[inline(always)]
    pub(crate) fn filled(self, column: usize, what: &str) -> Result<&'a str> {
        let got = match self.row.get(column) {
            "" => "the cell is empty",
            _ if self.nested.contains(&column) => "the cell is a list or a map",
            cell => return Ok(cell),
        };
        Err(ReadError::value(format!("expected {what}, but {got}")).at(self.place(column)))
    }

    /// The error for a cell that does not hold `what`.
    pub(crate) fn refusal(self, column: usize, what: &str) -> ReadError {
        ReadError::expected(what, self.get(column)).at(self.place(column))
    }

    pub(crate) fn place(self, column: usize) -> Place {
        self.header.place(self.start.clone(), column)
    }

    /// Refuses more cells than there are names, or than `width` without any: they may have shifted.
    #[inline(always)]
    pub(crate) fn check_width(self, width: usize) -> Result<()> {
        let (got, names) = (self.len(), self.header.names.len());
        let (most, place) = if names == 0 { (width, "most rows") } else { (names, "the header") };
        if got <= most {
            return Ok(());
        }
        let error = ReadError::syntax(format!("expected {most} cells as in {place}, got {got}"));
        Err(error
            .advising("put quotes around a cell that holds the delimiter")
            .at(self.place(most)))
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
