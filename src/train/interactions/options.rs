//! What a user can say of a log, where the guess is wrong.

use crate::catalog::{Items, ReadOptions};

/// How to read [`Interactions`](super::Interactions). Whatever is not set is found from the file.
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
    pub(super) in_order: bool,
    pub(super) sequences: bool,
    pub(super) test_file: bool,
    pub(super) keeps_users: bool,
    pub(super) catalog: Option<Items>,
}

impl InteractionOptions {
    /// Options that leave everything to be found from the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the format, encoding, delimiter, sheet and order of dates from `reading`.
    pub fn reading(self, reading: ReadOptions) -> Self {
        Self { reading, ..self }
    }

    /// Gives the items that the log should name. They tell its column of items where no name does,
    /// and show a log that numbers them differently.
    pub fn catalog(self, items: &Items) -> Self {
        Self { catalog: Some(items.clone()), ..self }
    }

    /// Sets the column of users.
    pub fn user_column(self, column: impl Into<String>) -> Self {
        Self { user_column: Some(column.into()), ..self }
    }

    /// Sets the column of items.
    pub fn item_column(self, column: impl Into<String>) -> Self {
        Self { item_column: Some(column.into()), ..self }
    }

    /// Sets the column with the items that came before each row's own.
    pub fn history_column(self, column: impl Into<String>) -> Self {
        Self { history_column: Some(column.into()), ..self }
    }

    /// Sets the column of times, which are numbers or dates. Equal times keep the file's order.
    /// In `date,clock`, the second column orders the rows that tie in the first.
    pub fn time_column(self, column: impl Into<String>) -> Self {
        Self { time_column: Some(column.into()), ..self }
    }

    /// Sets the column of baskets, such as invoices or orders. Without one, all that a user chose on
    /// one day is one visit.
    pub fn basket_column(self, column: impl Into<String>) -> Self {
        Self { basket_column: Some(column.into()), ..self }
    }

    /// Keeps each user apart, even where rows of a history and a target seem to be cut from one
    /// sequence and only numbered as users. Use it to make [a list for each](super::Interactions::queries).
    pub fn keep_users(self) -> Self {
        Self { keeps_users: true, ..self }
    }

    /// Keeps the file's order, and takes no column for times.
    pub fn in_order(self) -> Self {
        Self { in_order: true, ..self }
    }

    /// Reads each line as a user and then items, even if the file looks like a table.
    pub fn sequences(self) -> Self {
        Self { sequences: true, ..self }
    }

    /// Reads a test file, which has a history and a target on each row. Each row becomes a sequence
    /// of its own, whatever its user and time, and is one case of an
    /// [evaluation](crate::train::Evaluation::measure).
    pub fn test_file(self) -> Self {
        Self { test_file: true, in_order: true, ..self }
    }
}
