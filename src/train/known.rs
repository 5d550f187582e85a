//! Telling a column of items by the catalogue that they should be in.

use crate::{
    catalog::Items,
    table::{Sample, cell, list},
};

/// Ratings and counts match a catalogue of numbered items too, but have few different values.
const FEW_VALUES: usize = 10;

/// The first rows of a file, and the catalogue if there is one.
#[derive(Clone, Copy)]
pub(super) struct Known<'a> {
    pub sample: &'a Sample<'a>,
    pub catalog: Option<&'a Items>,
}

impl Known<'_> {
    pub fn has(&self, name: &str) -> bool {
        self.catalog.is_some_and(|items| items.find(name).is_some())
    }

    /// The share of a column's cells that are an item, or a list that ends with one.
    pub fn share(&self, column: usize) -> f64 {
        if self.catalog.is_none() {
            return 0.0;
        }
        let ends_with_item = |cell: &str| match list::texts(cell) {
            Some(names) => names.last().is_some_and(|last| self.has(last)),
            None => list::words(cell).all(|word| self.has(word)),
        };
        self.sample.share(column, |cell| self.has(cell) || ends_with_item(cell))
    }

    /// Whether a column matches the catalogue by more than chance.
    pub fn has_items(&self, column: usize) -> bool {
        match self.sample.all(column, cell::is_digits) {
            true => self.sample.distinct(column) > FEW_VALUES && self.share(column) >= 0.9,
            false => self.share(column) >= 0.5,
        }
    }

    /// The `likely` column, unless it has no item at all and one of the `others` has.
    pub fn item_column(
        &self,
        likely: Option<usize>,
        others: impl Iterator<Item = usize>,
    ) -> Option<usize> {
        if self.catalog.is_none() || likely.is_some_and(|column| self.share(column) > 0.0) {
            return likely;
        }
        others.into_iter().find(|&column| self.has_items(column)).or(likely)
    }
}
