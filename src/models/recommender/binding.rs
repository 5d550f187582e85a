//! What the model works out once for the index that it searches. It visits only the items of the
//! log, and the new ones.

use std::collections::HashSet;

use rayon::prelude::*;

use super::{branches::Branches, items::ItemTable, kin::Kin, path::Trie, vectors::Vectors};
use crate::{
    Error, Index,
    index::TransitionMatrix,
    models::same_ids::{self, same_item},
};

/// The most new items that get a row.
const MOST_NEW: usize = 10_000;

/// The model's data for one index. Its rows are the log's items, followed by the new items.
pub(super) struct Binding {
    pub trie: Trie,
    pub branches: Branches,
    /// For each branch.
    pub sums: Vectors,
    /// For each row.
    pub places: Vec<Option<u32>>,
    /// The places of the new items, ascending.
    new_places: Vec<u32>,
    first_new_row: usize,
    /// For each row, its item's number in the index.
    pub numbers: Vec<Option<u32>>,
    /// The first node with a choice, which every ID passes.
    pub first_fork: u32,
}

impl Binding {
    pub fn new(items: &ItemTable, catalog: &Index, trie: Trie) -> Self {
        // The first search builds a table. Let it, before each thread or query builds its own.
        for index in [catalog, &trie.index] {
            index.items().find("");
        }
        let number = |&item: &u32| same_item(catalog, item, &trie.index);
        let mut numbers: Vec<_> = items.numbers.par_iter().map(number).collect();
        let first_new_row = numbers.len();
        numbers.extend(new_items(&numbers, catalog, &trie.index).into_iter().map(Some));
        let path = |(row, &item): (usize, &Option<u32>)| Some(trie.path(item?, Some(row as u32)));
        let paths: Vec<_> = numbers.par_iter().enumerate().filter_map(path).collect();
        let branches = Branches::new(&paths);
        let places = branches.places(numbers.len());
        let mut new_places: Vec<_> = places[first_new_row..].iter().flatten().copied().collect();
        new_places.sort_unstable();
        Self {
            sums: branches.sums(&items.embeddings),
            places,
            new_places,
            first_new_row,
            first_fork: first_fork(&trie),
            trie,
            branches,
            numbers,
        }
    }

    /// The row of an item of the index, if it is new.
    pub fn new_row(&self, item: u32) -> Option<u32> {
        let at = self.numbers[self.first_new_row..].binary_search(&Some(item)).ok()?;
        Some((self.first_new_row + at) as u32)
    }

    pub fn kin(&self) -> Kin<'_> {
        Kin { branches: &self.branches, places: &self.places, new_places: &self.new_places }
    }

    pub fn is_for(&self, index: &Index) -> bool {
        self.trie.index.is(index) || self.trie.index.version() == index.version()
    }
}

/// The items of `index` that are not among the `learned`, ascending. Where those are too many to be
/// new products, only the latest that were added since training count.
fn new_items(learned: &[Option<u32>], catalog: &Index, index: &Index) -> Vec<u32> {
    let learned: HashSet<_> = learned.iter().flatten().collect();
    let all = 0..index.items().len() as u32;
    if all.len() - learned.len() <= MOST_NEW {
        return all.filter(|item| !learned.contains(item)).collect();
    }
    // An update puts the items that it adds at the end.
    let last = all.end - MOST_NEW as u32..all.end;
    last.filter(|&item| same_item(index, item, catalog).is_none()).collect()
}

fn first_fork(trie: &Trie) -> u32 {
    let (transitions, mut node) = (trie.index.transitions(), TransitionMatrix::ROOT);
    while transitions.degree(node) == 1
        && !trie.can_stop(node)
        && let Some((_, child)) = transitions.children(node).next()
    {
        node = child;
    }
    node
}

pub(crate) fn check_suits(catalog: &Index, index: &Index) -> Result<(), Error> {
    let (expected, got) = (catalog.max_length(), index.max_length());
    if got > expected {
        return Err(Error::mismatch(format!(
            "the index has IDs of {got} codes, and the model generates at most {expected}"
        )));
    }
    same_ids::check(catalog, index)?;
    if index.vocab_size() <= catalog.vocab_size() {
        return Ok(());
    }
    // New items may bring codes that training never saw. When most items do, the codes mean something
    // else. The last code may be a counter, which grows with the catalogue.
    let is_unseen = |id: Vec<u32>| {
        id[..(id.len() - 1).max(1)].iter().any(|&code| code as usize >= catalog.vocab_size())
    };
    match same_ids::count(index, |item| index.id(item).map(is_unseen)) {
        Some(found) if found.are_most() => Err(found.into()),
        _ => Ok(()),
    }
}
