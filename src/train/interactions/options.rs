//! What a user can say of a log, where the file leaves it open.

use crate::catalog::{Items, ReadOptions};

/// Options for reading [`Interactions`](super::Interactions). Whatever is not set is detected from
/// the file, and an ambiguous file is refused.
///
/// A column is given by its name, in any letter case, or by its number from 1.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct InteractionOptions {
    pub(super) reading: ReadOptions,
    pub(super) user_column: Option<String>,
    pub(super) item_column: Option<String>,
    pub(super) history_column: Option<String>,
    pub(super) time_column: Option<String>,
    pub(super) basket_column: Option<String>,
    pub(super) grade_column: Option<String>,
    pub(super) header: Option<bool>,
    pub(super) count_from: Option<u32>,
    pub(super) lists: Option<Lists>,
    pub(super) ungraded: bool,
    pub(super) no_history: bool,
    pub(super) in_order: bool,
    pub(super) sequences: bool,
    pub(super) test_file: bool,
    pub(super) keeps_users: bool,
    pub(super) catalog: Option<Items>,
}

/// How to interpret the lists of items in a log's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lists {
    /// Each list is oldest first, has no padding, and belongs only to its row's user.
    AsWritten,
    /// Each list begins with its newest item.
    NewestFirst,
    /// A user's lists are pieces of one sequence, and their overlaps count once.
    Overlapping,
}

impl InteractionOptions {
    /// Creates options that detect everything from the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the format, encoding, delimiter, sheet and order of dates from `reading`.
    pub fn reading(self, reading: ReadOptions) -> Self {
        Self { reading, ..self }
    }

    /// Sets the catalogue items that the log should name. They are used to find the item column
    /// when no column name identifies it, and to detect a log that numbers the items differently.
    pub fn catalog(self, items: &Items) -> Self {
        Self { catalog: Some(items.clone()), ..self }
    }

    /// Sets the column of users.
    pub fn user_column(self, column: impl Into<String>) -> Self {
        Self { user_column: Some(column.into()), ..self }
    }

    /// Sets the column of items, or several in their order, as in `train,valid,test`.
    pub fn item_column(self, column: impl Into<String>) -> Self {
        Self { item_column: Some(column.into()), ..self }
    }

    /// Sets the column of histories: the items that came before each row's item.
    pub fn history_column(self, column: impl Into<String>) -> Self {
        Self { history_column: Some(column.into()), ..self }
    }

    /// Reads no column as a history.
    pub fn no_history(self) -> Self {
        Self { no_history: true, ..self }
    }

    /// Sets the column of grades. A row counts as an interaction if its grade is above 0, and is
    /// skipped otherwise.
    pub fn grade_column(self, column: impl Into<String>) -> Self {
        Self { grade_column: Some(column.into()), ..self }
    }

    /// Counts every row as an interaction, whatever label it has.
    pub fn ungraded(self) -> Self {
        Self { grade_column: None, ungraded: true, ..self }
    }

    /// Sets whether a table has a header.
    pub fn header(self, has_header: bool) -> Self {
        Self { header: Some(has_header), ..self }
    }

    /// Sets the number that the file uses for the [`catalog`](Self::catalog)'s lowest-numbered
    /// item.
    pub fn count_from(self, first: u32) -> Self {
        Self { count_from: Some(first), ..self }
    }

    /// Sets how to interpret the lists of items in the log's rows.
    pub fn lists(self, lists: Lists) -> Self {
        Self { lists: Some(lists), ..self }
    }

    /// Sets the column of times, which are numbers, dates or lists of them. Rows with equal times
    /// keep the file's order. Given two columns, as in `date,clock`, the second breaks ties in the
    /// first.
    pub fn time_column(self, column: impl Into<String>) -> Self {
        Self { time_column: Some(column.into()), ..self }
    }

    /// Sets the column of baskets, such as invoices or orders. Without one, all that a user chose on
    /// one day is one visit.
    pub fn basket_column(self, column: impl Into<String>) -> Self {
        Self { basket_column: Some(column.into()), ..self }
    }

    /// Keeps the users separate, even if rows of a history and a target look like windows of one
    /// sequence that were merely numbered as different users. Use it to make
    /// [a list for each user](super::Interactions::queries).
    pub fn keep_users(self) -> Self {
        Self { keeps_users: true, ..self }
    }

    /// Keeps the file's order, and reads no column as a time.
    pub fn in_order(self) -> Self {
        Self { in_order: true, ..self }
    }

    /// Reads each line as a user and then items, even if the file looks like a table. With an
    /// [`item_column`](Self::item_column) of 1, a line has only items.
    pub fn sequences(self) -> Self {
        Self { sequences: true, ..self }
    }

    /// Reads a test file, which has a history and a target on each row. Each row becomes a sequence
    /// of its own, whatever its user and time, and is one case of an
    /// [evaluation](crate::train::Evaluation::measure).
    pub fn test_file(self) -> Self {
        Self { test_file: true, ..self }
    }
}
