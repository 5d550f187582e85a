//! What the model works out once for the index that it searches. It visits only items of the log.

use rayon::prelude::*;

use super::{RecommenderError, branches::Branches, items::ItemTable, path::Trie, vectors::Vectors};
use crate::{
    Index,
    index::TransitionMatrix,
    models::same_ids::{self, same_item},
};

pub(super) struct Binding {
    pub trie: Trie,
    pub branches: Branches,
    /// For each branch.
    pub sums: Vectors,
    /// For each row of the items.
    pub places: Vec<Option<u32>>,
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
        let numbers: Vec<_> = items.numbers.par_iter().map(number).collect();
        let path = |(row, &item): (usize, &Option<u32>)| Some(trie.path(item?, Some(row as u32)));
        let paths: Vec<_> = numbers.par_iter().enumerate().filter_map(path).collect();
        let branches = Branches::new(&paths);
        Self {
            sums: branches.sums(&items.embeddings),
            places: branches.places(numbers.len()),
            first_fork: first_fork(&trie),
            trie,
            branches,
            numbers,
        }
    }

    pub fn is_for(&self, index: &Index) -> bool {
        self.trie.index.is(index) || self.trie.index.version() == index.version()
    }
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

pub(super) fn check_suits(catalog: &Index, index: &Index) -> Result<(), RecommenderError> {
    let (expected, got) = (catalog.max_length(), index.max_length());
    if got > expected {
        return Err(RecommenderError::IdLength { expected, got });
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
