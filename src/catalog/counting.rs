//! Two files that number the same items, one from 0 and the other from 1.

use super::{Items, names::row_number};
#[cfg(feature = "train")]
use crate::table::{ReadError, Readings};

/// The range of a file's item names, while all of them are numbers.
#[derive(Default)]
pub(super) struct Counting {
    range: Option<(usize, usize)>,
    has_words: bool,
}

impl Counting {
    pub(super) fn add(&mut self, name: &str) {
        match (row_number(name), self.range) {
            (None, _) => self.has_words = true,
            (Some(number), None) => self.range = Some((number, number)),
            (Some(number), Some((low, high))) => {
                self.range = Some((low.min(number), high.max(number)))
            }
        }
    }

    /// The number that the file seems to count from, if its names reach one past an end of the
    /// catalogue's and not to its other end. All but one then match, and each matches the wrong
    /// item.
    pub(super) fn shifted_start(&self, items: &Items) -> Option<usize> {
        let (low, high) = self.range.filter(|_| !self.has_words)?;
        let (has, len) = (|number: usize| items.find(&number.to_string()).is_some(), items.len());
        match () {
            () if low > 0 && high == len && has(0) && has(len - 1) && !has(len) => Some(1),
            () if low == 0 && high < len && !has(0) && has(1) && has(len) => Some(0),
            () => None,
        }
    }
}

/// Gives the `names` of a log or of pairs the catalogue's numbers, where the file counts from
/// `first`.
#[cfg(feature = "train")]
pub(crate) fn renumber(
    names: Vec<&mut String>,
    first: Option<u32>,
    items: &Items,
) -> Result<(), ReadError> {
    let Some(first) = first else {
        let mut counting = Counting::default();
        names.iter().for_each(|name| counting.add(name));
        let Some(own) = counting.shifted_start(items) else { return Ok(()) };
        let flag = |first| format!("--data-count-from {first}");
        return Readings::of("the items' numbers")
            .or(true, (), format!("counted from {own}, unlike the catalogue's"), &flag(own))
            .or(true, (), "its names, with one that it lacks", &flag(1 - own))
            .settle();
    };
    let lowest = (0..items.len() as u32).filter_map(|item| row_number(&items.name(item)?)).min();
    let lowest = lowest.ok_or_else(|| {
        ReadError::value("--data-count-from is for a catalogue of numbered items")
    })?;
    for name in names {
        if let Some(number) = row_number(name) {
            *name = (number as i128 + lowest as i128 - i128::from(first)).to_string();
        }
    }
    Ok(())
}
