//! The columns of a log or of pairs, and how each matches the catalogue.

use std::collections::HashSet;

use crate::table::{Result, Sample, Usual, cell, list, plainest};

/// Ratings and counts match a catalogue of numbered items too, but have few different values.
const FEW_VALUES: usize = 10;
/// So many of a column's names are looked up.
const MAX_NAMES: usize = 10_000;
/// A column with such a word in its name does not hold what was chosen, whatever it matches.
const NOT_ITEMS: Usual = Usual(
    "neg cand reject user time date rating len count num mask cate genre price rank position",
);

/// The names of queries, from the plainest. A `text` beside a prompt is often that prompt with its answer.
pub(super) const QUERIES: [Usual; 4] = [
    Usual("query question querytext"),
    Usual("input inputtext prompt prompttext messages conversations anchor"),
    Usual("text"),
    Usual("instruction source"),
];
pub(super) const QUERY_IDS: Usual = Usual("queryid qid topicid questionid");

/// Whether the catalogue has an item of a name.
pub(super) type Lookup<'a> = Option<&'a dyn Fn(&str) -> bool>;

/// What a column's first rows show.
#[derive(Clone, Copy, Default)]
pub(super) struct Column<'a> {
    pub at: usize,
    pub name: &'a str,
    /// The share of the distinct names in the column and in its lists that are items.
    pub share: f64,
    /// Whether that is more than chance.
    pub has_items: bool,
    pub has_numbers: bool,
    /// Whether many rows have the same few numbers, as ratings do.
    pub has_marks: bool,
    /// Whether its cells are in brackets, or some have several items without them.
    pub has_lists: bool,
    /// Whether some cell has brackets or several words.
    pub has_several: bool,
    /// The share of the rows that have a cell here.
    pub filled: f64,
}

impl<'a> Column<'a> {
    fn new(sample: &Sample<'a>, at: usize, lookup: Lookup, keys: Usual) -> Self {
        let has = |name: &str| lookup.is_some_and(|has| has(name));
        let (mut names, mut has_lists) = (HashSet::<String>::new(), false);
        for cell in sample.cells(at).take(MAX_NAMES) {
            // A sentence may have the name of an item among its words.
            let is_list = |all: &Vec<String>| {
                cell.starts_with(['[', '{'])
                    || all.iter().filter(|it| has(it)).count() * 2 > all.len().max(2)
            };
            let list = if has(cell) { None } else { items_in(cell, keys).filter(is_list) };
            has_lists |= list.is_some() && (lookup.is_some() || sample.has_lists(at));
            names.extend(list.unwrap_or_else(|| vec![cell.into()]));
            if names.len() >= if lookup.is_some() { MAX_NAMES } else { FEW_VALUES + 1 } {
                break;
            }
        }
        let share =
            names.iter().filter(|name| has(name)).count() as f64 / names.len().max(1) as f64;
        let has_numbers = names.iter().all(|name| cell::is_digits(name));
        let is_few = names.len() <= FEW_VALUES;
        let has_marks = has_numbers && is_few && sample.rows.len() >= 100;
        let is_telling = share >= 0.9 && (!is_few || has_lists) && !has_marks;
        Self {
            at,
            name: sample.header.name(at),
            share,
            has_items: if has_numbers { is_telling } else { share >= 0.5 },
            has_numbers,
            has_marks,
            has_lists,
            has_several: sample
                .cells(at)
                .any(|it| it.starts_with('[') || list::words(it).nth(1).is_some()),
            filled: sample.cells(at).count() as f64 / sample.rows.len() as f64,
        }
    }

    pub fn is(&self, usual: Usual) -> bool {
        usual.has(self.name)
    }

    pub fn mentions(&self, words: Usual) -> bool {
        words.is_in(self.name)
    }

    pub fn may_be_items(&self) -> bool {
        !self.mentions(NOT_ITEMS) && !self.has_marks
    }
}

pub(super) struct Columns<'a> {
    pub sample: &'a Sample<'a>,
    pub has_catalog: bool,
    pub all: Vec<Column<'a>>,
    /// The columns that already have a role.
    pub taken: Vec<usize>,
}

impl<'a> Columns<'a> {
    /// `keys` are those under which a record has its item.
    pub fn new(sample: &'a Sample<'a>, lookup: Lookup, keys: Usual) -> Self {
        let all = sample.columns().map(|at| Column::new(sample, at, lookup, keys)).collect();
        Self { sample, has_catalog: lookup.is_some(), all, taken: Vec::new() }
    }

    /// The columns that pass, of those without a role.
    pub fn free(&self, test: impl Fn(&Column) -> bool) -> Vec<usize> {
        self.sample.select(|at| !self.taken.contains(&at) && test(&self.all[at]))
    }

    /// The one with the likeliest of these names.
    pub fn named(&self, usual: Usual) -> Option<usize> {
        self.sample.header.all(usual).into_iter().find(|at| !self.taken.contains(at))
    }

    pub fn take(&mut self, column: Option<usize>) -> Option<usize> {
        self.taken.extend(column);
        column
    }

    /// Takes the column that an option names.
    pub fn chosen(&mut self, option: &Option<String>) -> Result<Option<usize>> {
        Ok(self.take(self.sample.chosen(option)?))
    }

    /// Takes the only one of `columns` for a role, whose flag is `--{role}-column`.
    pub fn settle(&mut self, role: &str, columns: &[usize]) -> Result<Option<usize>> {
        let readings =
            self.sample.readings(&format!("the {role}s"), &format!("--{role}-column"), columns);
        Ok(self.take(readings.settle()?))
    }

    /// Takes the column of items. Those that are `likely` come in groups, from the most plainly
    /// named. The `others` need the catalogue on their side.
    pub fn items(
        &mut self,
        likely: &[Vec<usize>],
        others: impl Fn(&Column) -> bool,
    ) -> Result<Option<usize>> {
        let matching = |least: f64| {
            plainest(likely.iter().map(|group| {
                // `asin` matches in part where the catalogue has `parent_asin`.
                let best = group.iter().map(|&at| self.all[at].share).fold(least, f64::max);
                self.free(|it| group.contains(&it.at) && it.share >= best)
            }))
        };
        let some = matching(f64::MIN_POSITIVE);
        // A catalogue may have few of a log's items, but words do not match by chance.
        let is_telling =
            |it: &Column| it.has_items || !it.has_numbers && it.share > 0.0 && some.is_empty();
        let rivals = self.free(|it| others(it) && it.may_be_items() && is_telling(it));
        let is_chance = some.is_empty() && rivals.iter().all(|&at| self.all[at].has_numbers);
        let own = if is_chance { plainest(likely.to_vec()) } else { some };
        self.settle("item", &plainest([matching(0.5), [own, rivals].concat()]))
    }
}

/// The names in a list, with brackets or without, or in a record.
pub(super) fn items_in(cell: &str, keys: Usual) -> Option<Vec<String>> {
    match cell.as_bytes().first() {
        Some(b'[') => list::names(list::bracketed(cell)?, keys),
        Some(b'(') if let Some(serde_json::Value::Array(tuple)) = list::spelled(cell) => {
            list::names(tuple, keys)
        }
        Some(b'{') => list::names(vec![list::parse(cell)?], keys),
        _ => Some(list::words(cell).map(String::from).collect()),
    }
}
