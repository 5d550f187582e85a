//! The columns that hold an ID, and reading a row's codes from them.

use super::spelling;
use crate::{
    catalog::{MAX_ID_LENGTH, ReadOptions},
    table::{Line, ReadError, Result, Sample},
};

/// One column with a whole ID, or several with a code in each.
#[derive(Clone, Debug)]
pub(super) struct IdColumns {
    pub(super) all: Vec<usize>,
    /// Whether every cell after the one column has a code too.
    pub(super) is_open: bool,
}

impl IdColumns {
    pub(super) fn new(all: Vec<usize>) -> Self {
        Self { all, is_open: false }
    }

    pub(super) fn whole(column: usize) -> Self {
        Self::new(vec![column])
    }

    pub(super) fn from(first: usize) -> Self {
        Self { all: vec![first], is_open: true }
    }

    /// The ID columns that the options name.
    pub(super) fn chosen(sample: &Sample, options: &ReadOptions) -> Result<Option<Self>> {
        let columns =
            options.id_columns.iter().map(|name| sample.header.choose(name, sample.width));
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        Ok((!columns.is_empty()).then(|| Self::new(columns)))
    }

    pub(super) fn contains(&self, column: usize) -> bool {
        self.all.contains(&column) || self.is_open && column > self.first()
    }

    pub(super) fn first(&self) -> usize {
        self.all[0]
    }

    pub(super) fn is_whole(&self) -> bool {
        self.all.len() == 1 && !self.is_open
    }

    /// The ID columns of a row. Empty cells at the end make the ID shorter.
    pub(super) fn of(&self, row: Line) -> impl Iterator<Item = usize> {
        let last = self.all.iter().rposition(|&column| !row.get(column).is_empty()).unwrap_or(0);
        self.all[..=last]
            .iter()
            .copied()
            .chain(self.first() + 1..if self.is_open { row.len() } else { 0 })
    }

    /// Replaces the content of `id` with a row's codes.
    #[inline(always)]
    pub(super) fn read(&self, row: Line, id: &mut Vec<u32>) -> Result<()> {
        if self.is_whole() {
            return spelling::parse_id(row.get(self.first()), id)
                .map_err(|it| it.at(row.place(self.first())));
        }
        id.clear();
        for column in self.of(row) {
            if id.len() == MAX_ID_LENGTH {
                return Err(ReadError::limit("codes in an ID", MAX_ID_LENGTH).at(row.place(column)));
            }
            id.push(spelling::parse_code(row.get(column)).map_err(|it| it.at(row.place(column)))?);
        }
        Ok(())
    }
}
