//! Two files that number the same items, one from 0 and the other from 1.

use super::{Items, names::row_number};

/// The range of a file's item names, while all of them are numbers.
#[derive(Default)]
pub(crate) struct Counting {
    range: Option<(usize, usize)>,
    has_words: bool,
}

impl Counting {
    pub(crate) fn add(&mut self, name: &str) {
        match (row_number(name), self.range) {
            (None, _) => self.has_words = true,
            (Some(number), None) => self.range = Some((number, number)),
            (Some(number), Some((low, high))) => {
                self.range = Some((low.min(number), high.max(number)))
            }
        }
    }

    /// A warning if the names reach one past an end of the catalogue's, and not to its other end.
    /// All but one of them then match, and each matches the wrong item.
    pub(crate) fn mismatch(&self, items: &Items) -> Option<String> {
        let (low, high) = self.range.filter(|_| !self.has_words)?;
        let has = |number: usize| items.find(&number.to_string()).is_some();
        let len = items.len();
        let (own, theirs) = match () {
            () if low > 0 && high == len && has(0) && has(len - 1) && !has(len) => (1, 0),
            () if low == 0 && high < len && !has(0) && has(1) && has(len) => (0, 1),
            () => return None,
        };
        Some(format!(
            "this file seems to count items from {own}, but the catalogue counts from {theirs}, so \
             each item would be taken for its neighbour; reading the catalogue with \
             --count-from {own} mends that"
        ))
    }
}
