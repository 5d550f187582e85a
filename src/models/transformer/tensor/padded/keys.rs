//! The keys that a group of rows gathers.

use std::{collections::HashMap, ops::Range};

use crate::models::transformer::{
    cache::Entry,
    pattern::{Group, Pattern},
};

/// The keys that any of `rows` sees: the context, and then each ancestor once.
pub(super) struct GroupKeys {
    pub rows: Range<usize>,
    pub entries: Vec<Entry>,
    pub positions: Vec<usize>,
    context: usize,
    ancestor_columns: HashMap<Entry, usize>,
}

impl GroupKeys {
    pub fn new(group: &Group, pattern: &Pattern) -> Self {
        let Group { rows, context } = group.clone();
        let mut entries: Vec<_> = context.entries().collect();
        let context = entries.len();
        let (mut positions, mut ancestor_columns) = (Vec::from_iter(0..context), HashMap::new());
        for row in rows.clone() {
            for (depth, &entry) in pattern.path(row).iter().enumerate() {
                ancestor_columns.entry(entry).or_insert_with(|| {
                    entries.push(entry);
                    positions.push(context + depth);
                    entries.len() - 1
                });
            }
        }
        Self { rows, entries, positions, context, ancestor_columns }
    }

    /// The keys that `row` sees, by their place in `entries`.
    pub fn columns(&self, row: usize, pattern: &Pattern) -> impl Iterator<Item = usize> {
        let ancestors = pattern.path(row).iter().map(|entry| self.ancestor_columns[entry]);
        (0..pattern.visible(row, self.context)).chain(ancestors)
    }
}
