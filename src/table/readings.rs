//! The one rule of every reader: of the readings that hold, take the only one, or refuse the file
//! and show each with the flag that asks for it.
//!
//! A reader tests its readings against the first rows. If several hold, [`Source::collect`] asks it
//! again with more rows. The reading that is taken must then hold for every row that follows.
//!
//! [`Source::collect`]: super::Source::collect

use std::fmt::Display;

use super::{ReadError, ReadErrorKind, Result};

/// The most readings that a refusal shows.
const SHOWN: usize = 8;

/// The readings that hold for one role, such as "the IDs".
#[must_use]
pub(crate) struct Readings<T> {
    role: String,
    holding: Vec<(T, String)>,
}

impl<T> Readings<T> {
    pub(crate) fn of(role: impl Into<String>) -> Self {
        Self { role: role.into(), holding: Vec::new() }
    }

    /// Adds a reading if it `holds`. Its `meaning` goes on from the role and "may be".
    pub(crate) fn or(mut self, holds: bool, value: T, meaning: impl Display, flag: &str) -> Self {
        self.holding.extend(holds.then(|| (value, format!("{meaning} ({flag})"))));
        self
    }

    /// The only reading, or the default if none holds.
    pub(crate) fn settle(mut self) -> Result<T>
    where
        T: Default,
    {
        if self.holding.len() < 2 {
            return Ok(self.holding.pop().map(|(value, _)| value).unwrap_or_default());
        }
        let shown: Vec<_> = self.holding.into_iter().take(SHOWN).map(|(_, text)| text).collect();
        let message =
            format!("{} may be {}: give one of these flags", self.role, shown.join(" or "));
        Err(ReadError::new(ReadErrorKind::Ambiguous, message))
    }
}

/// The first group of columns that is not empty. Readers put the groups in the order of how plainly
/// the file names them, so that `item_id` has no rival in a column that only looks like items.
pub(crate) fn plainest<T>(groups: impl IntoIterator<Item = Vec<T>>) -> Vec<T> {
    groups.into_iter().find(|group| !group.is_empty()).unwrap_or_default()
}
