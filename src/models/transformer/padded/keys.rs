//! The keys that a group of rows gathers.

use std::{collections::HashMap, ops::Range};

use crate::models::transformer::{
    cache::{Context, Entry},
    pattern::Pattern,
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
    /// The pattern's groups, cut into tiles if those have a height.
    pub fn of(pattern: &Pattern, tile: Option<usize>) -> Vec<Self> {
        let mut all = Vec::new();
        for group in &pattern.groups {
            let height = tile.unwrap_or(group.rows.len());
            for first in group.rows.clone().step_by(height) {
                let rows = first..group.rows.end.min(first + height);
                all.push(Self::new(rows, &group.context, pattern));
            }
        }
        all
    }

    fn new(rows: Range<usize>, context: &Context, pattern: &Pattern) -> Self {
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
