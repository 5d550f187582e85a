//! Item names, and the way back from a name to its item.

use std::{borrow::Cow, hash::BuildHasher};

use hashbrown::DefaultHashBuilder;
use rayon::prelude::*;

use super::{
    MAX_ITEMS,
    texts::{Texts, TextsBuilder},
};
use crate::Error;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Names {
    /// `"0"`, `"1"` and so on. Such names are never spelled out, so equal names have one form.
    Numbered(usize),
    Spelled(Texts),
}

impl Names {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Numbered(len) => *len,
            Self::Spelled(texts) => texts.len(),
        }
    }

    pub(super) fn get(&self, item: usize) -> Option<Cow<'_, str>> {
        (item < self.len()).then(|| match self {
            Self::Numbered(_) => item.to_string().into(),
            Self::Spelled(texts) => texts.get(item).into(),
        })
    }

    pub(super) fn from_numbers(numbers: impl Iterator<Item = usize>) -> Self {
        let mut names = NamesBuilder::default();
        numbers.for_each(|number| names.push(&number.to_string()));
        names.finish()
    }

    /// Names for `len` rows that have none, numbered on from the `earlier` ones.
    pub(super) fn numbered_after(earlier: Option<&Self>, len: usize) -> Self {
        let highest = earlier.and_then(|names| match names {
            Self::Numbered(len) => len.checked_sub(1),
            Self::Spelled(texts) => texts.iter().filter_map(row_number).max(),
        });
        let Some(highest) = highest else { return Self::Numbered(len) };
        Self::Spelled((1..=len as u128).map(|row| (highest as u128 + row).to_string()).collect())
    }

    /// Each item whose name an earlier one has, as `(the earliest, the item)`, in item order.
    pub(super) fn repeats(&self) -> Vec<(usize, usize)> {
        match self {
            Self::Numbered(_) => Vec::new(),
            Self::Spelled(texts) => Lookup::new(texts).repeats(texts),
        }
    }

    pub(super) fn check_distinct(&self) -> Result<(), Error> {
        let Self::Spelled(texts) = self else { return Ok(()) };
        if let Some(item) = (0..texts.len()).find(|&item| texts.raw(item).is_empty()) {
            return Err(Error::input(format!("item {item} has an empty name")));
        }
        self.repeats().first().map_or(Ok(()), |&(first, second)| {
            let message = format!(
                "items {first} and {second} are both named {name:?}",
                name = texts.get(first)
            );
            Err(Error::input(message))
        })
    }
}

/// The row that `name` stands for among numbered items: `7` for `"7"`, but none for `"007"`.
pub(super) fn row_number(name: &str) -> Option<usize> {
    let is_plain = matches!(name.as_bytes(), [b'0'] | [b'1'..=b'9', ..]);
    is_plain.then(|| name.parse().ok()).flatten()
}

#[derive(Default)]
pub(super) struct NamesBuilder {
    numbered: usize,
    spelled: Option<TextsBuilder>,
}

impl NamesBuilder {
    pub(super) fn push(&mut self, name: &str) {
        if self.spelled.is_none() && row_number(name) == Some(self.numbered) {
            self.numbered += 1;
            return;
        }
        let spelled = self.spelled.get_or_insert_with(|| {
            let mut texts = TextsBuilder::default();
            (0..self.numbered).for_each(|row| texts.push(&row.to_string()));
            texts
        });
        spelled.push(name);
    }

    pub(super) fn finish(self) -> Names {
        self.spelled.map_or(Names::Numbered(self.numbered), |texts| Names::Spelled(texts.finish()))
    }
}

const ITEM_BITS: u32 = MAX_ITEMS.ilog2() + 1;

/// A sorted word per item: the hash of its name above its number. Sorting in parallel is several
/// times faster than filling a hash table that outgrows the caches.
pub(super) struct Lookup {
    hasher: DefaultHashBuilder,
    entries: Vec<u64>,
}

impl Lookup {
    pub(super) fn new(names: &Texts) -> Self {
        let hasher = DefaultHashBuilder::default();
        let entry = |item| hasher.hash_one(names.raw(item)) << ITEM_BITS | item as u64;
        let mut entries: Vec<u64> = (0..names.len()).into_par_iter().map(entry).collect();
        entries.par_sort_unstable();
        Self { hasher, entries }
    }

    pub(super) fn find(&self, names: &Texts, name: &str) -> Option<usize> {
        let lowest = self.hasher.hash_one(name.as_bytes()) << ITEM_BITS;
        let from = &self.entries[self.entries.partition_point(|&entry| entry < lowest)..];
        let candidates = from.iter().take_while(|entry| same_hash(entry, &lowest));
        candidates.map(item_of).find(|&item| names.raw(item) == name.as_bytes())
    }

    fn repeats(&self, names: &Texts) -> Vec<(usize, usize)> {
        let mut repeats = Vec::new();
        for run in self.entries.chunk_by(same_hash).filter(|run| run.len() > 1) {
            let mut distinct: Vec<usize> = Vec::new();
            for item in run.iter().map(item_of) {
                match distinct.iter().find(|&&first| names.raw(first) == names.raw(item)) {
                    Some(&first) => repeats.push((first, item)),
                    None => distinct.push(item),
                }
            }
        }
        repeats.sort_unstable_by_key(|&(_, item)| item);
        repeats
    }
}

fn same_hash(a: &u64, b: &u64) -> bool {
    a >> ITEM_BITS == b >> ITEM_BITS
}

fn item_of(entry: &u64) -> usize {
    (entry & ((1 << ITEM_BITS) - 1)) as usize
}
