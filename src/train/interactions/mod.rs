//! What each user interacted with, in order.

mod by_name;
mod by_position;
mod layout;
mod names;
mod options;
mod read;
mod sequences;
pub(super) mod stamps;
mod time;
mod time_columns;
mod windows;

use std::{fmt, path::Path};

use hashbrown::HashMap;
pub(super) use names::{ALL_NAMES, HISTORIES, USERS};
pub use options::{InteractionOptions, Lists};
use serde::Serialize;
pub(super) use time_columns::Kind as TimeKind;

use crate::{
    Error, Index,
    catalog::{ReadError, ReadReport, ReadWarning},
};

/// How many unknown names a report gives.
const EXAMPLES: usize = 5;

/// A log of interactions: each user's items by name, oldest first.
///
/// A user's last item is the test target and the one before it the validation target. Training
/// sees neither, unless it is told to [fit on](super::Trainer::fit_on) them.
#[derive(Clone, Default)]
pub struct Interactions {
    /// Each item once, in order of appearance.
    names: Vec<String>,
    /// Places in `names`. No user is empty.
    users: Vec<Vec<u32>>,
    /// One for each of `users`.
    user_names: Vec<String>,
    /// One for each item of `users`, if the log has dates.
    stamps: Option<Vec<Vec<stamps::Stamp>>>,
    /// Whether each of `users` is one row of a test file: a history, and then its target.
    pub(super) is_test_file: bool,
    warnings: Vec<ReadWarning>,
    report: Option<ReadReport>,
}

/// A summary of the items in a log that the catalogue lacks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct UnknownItems {
    /// The number of distinct unknown items.
    pub items: usize,
    /// The number of interactions with unknown items.
    pub interactions: usize,
    /// The names of the first few unknown items.
    pub examples: Vec<String>,
}

impl Interactions {
    /// Reads a log from a file, or from standard input for `-`. The file may have a user and items
    /// on each line, JSON that maps each user to items, a table of user, item and time, or a table
    /// of histories and targets. [`InteractionOptions`] overrides what is detected.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ReadError> {
        InteractionOptions::new().read(path)
    }

    /// Creates a log from each user's item names, oldest first. Users without items are dropped.
    pub fn from_sequences(
        users: impl IntoIterator<Item = impl IntoIterator<Item = impl AsRef<str>>>,
    ) -> Self {
        let mut names = Numbering::default();
        let numbered = users
            .into_iter()
            .map(|items| Vec::from_iter(items.into_iter().map(|name| names.of(name.as_ref()))));
        let with_items = numbered.zip(1u64..).filter(|(items, _)| !items.is_empty());
        let (users, user_names) = with_items.map(|(items, at)| (items, at.to_string())).unzip();
        Self { names: names.names, users, user_names, ..Self::default() }
    }

    /// Each user's items, oldest first. Users come in order of appearance.
    pub fn sequences(&self) -> impl ExactSizeIterator<Item = impl ExactSizeIterator<Item = &str>> {
        self.users.iter().map(|items| items.iter().map(|&item| self.name(item)))
    }

    /// Each user's name, in the order of `sequences`. If the log has no user names, a name is the
    /// number of the user's row, from 1. An anonymous visitor is named `session`, a space and the
    /// session's name.
    pub fn user_names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.user_names.iter().map(String::as_str)
    }

    /// Warnings about things in the file that may be mistakes.
    pub fn warnings(&self) -> &[ReadWarning] {
        &self.warnings
    }

    /// A report on how the file was read, or `None` if the interactions were made in memory.
    pub fn report(&self) -> Option<&ReadReport> {
        self.report.as_ref()
    }

    /// Summarises the items that `index` lacks. They are skipped in training and in histories, and
    /// count as misses when they are targets.
    pub fn unknown_items(&self, index: &Index) -> UnknownItems {
        let known = self.numbers_in(index);
        let names = self.names.iter().zip(&known).filter(|(_, item)| item.is_none());
        let all = self.users.iter().flatten();
        UnknownItems {
            items: names.clone().count(),
            interactions: all.filter(|&&item| known[item as usize].is_none()).count(),
            examples: names.take(EXAMPLES).map(|(name, _)| name.clone()).collect(),
        }
    }

    pub(super) fn name(&self, item: u32) -> &str {
        &self.names[item as usize]
    }

    pub(super) fn users(&self) -> &[Vec<u32>] {
        &self.users
    }

    /// Maps each of the log's item numbers to the item's number in `index`.
    pub(super) fn numbers_in(&self, index: &Index) -> Vec<Option<u32>> {
        self.names.iter().map(|name| index.items().find(name)).collect()
    }

    pub(super) fn check_overlap(&self, index: &Index) -> Result<(), Error> {
        match self.names.first() {
            Some(first) if self.names.iter().all(|name| index.items().find(name).is_none()) => {
                Err(Error::mismatch(format!(
                    "no item of the interactions is in the catalogue; the first is {first:?}"
                )))
            }
            _ => Ok(()),
        }
    }

    /// Tells these interactions from others, whatever file they came from.
    pub(super) fn fingerprint(&self) -> String {
        let mut hasher = blake3::Hasher::new();
        for items in self.sequences() {
            hasher.update(&(items.len() as u64).to_le_bytes());
            for name in items {
                hasher.update(&(name.len() as u64).to_le_bytes()).update(name.as_bytes());
            }
        }
        hasher.finalize().to_hex()[..16].into()
    }
}

impl fmt::Debug for Interactions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (users, items) = (self.users.len(), self.names.len());
        f.debug_struct("Interactions").field("users", &users).field("items", &items).finish()
    }
}

/// Numbers names in order of appearance.
#[derive(Default)]
struct Numbering {
    names: Vec<String>,
    /// A short name lies in the table itself, with its length, which saves a cache miss on each row.
    short: HashMap<[u8; 16], u32>,
    long: HashMap<String, u32>,
}

impl Numbering {
    fn of(&mut self, name: &str) -> u32 {
        let add = || {
            self.names.push(name.into());
            self.names.len() as u32 - 1
        };
        let mut key = [name.len() as u8; 16];
        match key[1..].get_mut(..name.len()) {
            Some(bytes) => bytes.copy_from_slice(name.as_bytes()),
            None => return *self.long.entry_ref(name).or_insert_with(add),
        }
        *self.short.entry(key).or_insert_with(add)
    }
}
