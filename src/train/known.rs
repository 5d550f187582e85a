//! Telling a column of items by the catalogue that they should be in.

use std::collections::HashSet;

use crate::table::{ReadError, Sample, Usual, cell, list, plainest};

/// Ratings and counts match a catalogue of numbered items too, but have few different values.
const FEW_VALUES: usize = 10;
/// So many of a column's names are looked up.
const MAX_NAMES: usize = 10_000;
/// A column with such a word in its name does not hold what was chosen, whatever it matches.
pub(super) const NOT_ITEMS: Usual =
    Usual("neg cand reject user time date rating len count num mask cate price rank position");

/// Whether the catalogue has an item of a name.
pub(super) type Lookup<'a> = Option<&'a dyn Fn(&str) -> bool>;

/// How the columns of a file's first rows match the catalogue, if there is one.
pub(super) struct Known<'a> {
    pub sample: &'a Sample<'a>,
    pub has_catalog: bool,
    columns: Vec<Matched>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Matched {
    /// Of the different names in the column and in its lists, those that are items.
    pub share: f64,
    /// Whether that is more than chance.
    pub has_items: bool,
    pub has_numbers: bool,
    /// Whether its cells are in brackets, or some have several items without them.
    pub has_lists: bool,
}

impl<'a> Known<'a> {
    /// `keys` are those under which a record has its item.
    pub fn new(sample: &'a Sample<'a>, lookup: Lookup, keys: Usual) -> Self {
        let matched = |column| {
            let is_bracketed =
                sample.all(column, |cell| cell.starts_with('[') && cell.ends_with(']'));
            let Some(has) = lookup else {
                return Matched { has_lists: is_bracketed, ..Matched::default() };
            };
            let (mut names, mut has_lists) = (HashSet::<String>::new(), false);
            for (cell, _) in sample.cells(column).zip(0..MAX_NAMES) {
                let parts = if has(cell) { None } else { items_in(cell, keys) };
                // A sentence may have the name of an item among its words.
                let parts = parts.filter(|all| {
                    cell.starts_with(['[', '{'])
                        || all.iter().filter(|name| has(name)).count() * 2 > all.len().max(2)
                });
                has_lists |= parts.is_some();
                names.extend(parts.unwrap_or_else(|| vec![cell.into()]));
                if names.len() >= MAX_NAMES {
                    break;
                }
            }
            let share =
                names.iter().filter(|name| has(name)).count() as f64 / names.len().max(1) as f64;
            let has_numbers = names.iter().all(|name| cell::is_digits(name));
            let has_items = if has_numbers {
                share >= 0.9 && (names.len() > FEW_VALUES || has_lists)
            } else {
                share >= 0.5
            };
            Matched { share, has_items, has_numbers, has_lists }
        };
        Self {
            sample,
            has_catalog: lookup.is_some(),
            columns: sample.columns().map(matched).collect(),
        }
    }

    pub fn of(&self, column: usize) -> Matched {
        self.columns.get(column).copied().unwrap_or_default()
    }

    /// The column of items. Those that are `likely` come in groups, from the most plainly named.
    /// The `others` need the catalogue on their side.
    pub fn item_column(
        &self,
        likely: &[Vec<usize>],
        others: &[usize],
    ) -> Result<Option<usize>, ReadError> {
        let sample = self.sample;
        let matching = |least: f64| {
            plainest(likely.iter().map(|group| {
                // `asin` matches in part where the catalogue has `parent_asin`.
                let best = group.iter().map(|&at| self.of(at).share).fold(least, f64::max);
                sample.select(|at| group.contains(&at) && self.of(at).share >= best)
            }))
        };
        let is_other = |at| others.contains(&at) && !NOT_ITEMS.is_in(sample.header.name(at));
        let (some, named) = (matching(f64::MIN_POSITIVE), plainest(likely.to_vec()));
        let rivals = sample.select(|at| {
            let Matched { has_items, has_numbers, share, .. } = self.of(at);
            // A catalogue may have few of a log's items, but words do not match by chance.
            is_other(at) && (has_items || !has_numbers && share > 0.0 && some.is_empty())
        });
        let is_chance = rivals.iter().all(|&at| self.of(at).has_numbers);
        let fitting = plainest([
            matching(0.5),
            [if some.is_empty() && is_chance { named } else { some }, rivals].concat(),
        ]);
        sample.readings("the items", "--item-column", &fitting).settle()
    }
}

/// The names in a list, with brackets or without, or in a record.
pub(super) fn items_in(cell: &str, keys: Usual) -> Option<Vec<String>> {
    match cell.as_bytes().first() {
        Some(b'[') => list::names(list::bracketed(cell)?, keys),
        Some(b'{') => list::names(vec![list::parse(cell)?], keys),
        _ => Some(list::words(cell).map(String::from).collect()),
    }
}
