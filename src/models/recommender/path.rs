//! An item's way down the trie, and the items below each node.

use std::ops::Range;

use crate::{Index, index::TransitionMatrix};

#[derive(Clone, Debug)]
pub(super) struct ItemPath {
    /// Its row of the item embeddings, unless it is new.
    pub row: Option<u32>,
    pub edges: Vec<Edge>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Edge {
    pub code: u32,
    /// Present if the index has this edge and others beside it: only there does a logit count.
    pub fork: Option<Fork>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Fork {
    pub parent: u32,
    pub child: u32,
    /// Whether no other item lies below the child, so that to choose it is to choose this item.
    pub sole: bool,
}

impl Fork {
    /// The row of a head's `repeats` for an item that is `distance` before the latest.
    pub fn repeat_row(&self, distance: usize) -> usize {
        2 * distance + usize::from(self.sole)
    }
}

impl ItemPath {
    pub fn of_item(index: &Index, item: u32, row: Option<u32>) -> Self {
        let mut path = Self::of_outsider(index, &index.id(item).unwrap_or_default(), row);
        let trie = index.transitions();
        let is_alone = |&end: &u32| trie.is_leaf(end) && index.items_at(end).len() == 1;
        let last_fork = path.edges.iter_mut().rev().find_map(|edge| edge.fork.as_mut());
        if let (Some(fork), Some(_)) = (last_fork, index.end_node(item).filter(is_alone)) {
            // Below the last fork there is one chain, on which a shorter ID may still end.
            let only_child = |&node: &u32| trie.children(node).next().map(|(_, child)| child);
            let chain = std::iter::successors(Some(fork.child), only_child);
            fork.sole = chain.map(|node| index.items_at(node).len()).sum::<usize>() == 1;
        }
        path
    }

    /// For an item that `index` does not have. Its ID is followed as far as it goes.
    pub fn of_outsider(index: &Index, id: &[u32], row: Option<u32>) -> Self {
        let (trie, mut node) = (index.transitions(), Some(TransitionMatrix::ROOT));
        let edge = |&code: &u32| {
            let parent = node;
            node = parent.and_then(|parent| trie.next_node(parent, code));
            let fork = parent.filter(|&parent| trie.degree(parent) > 1).zip(node);
            Edge { code, fork: fork.map(|(parent, child)| Fork { parent, child, sole: false }) }
        };
        Self { row, edges: id.iter().map(edge).collect() }
    }

    #[cfg(feature = "train")]
    pub fn fork(&self, level: usize) -> Option<Fork> {
        self.edges.get(level)?.fork
    }
}

/// For each node that has siblings, the embedding rows of the items at or below it.
pub(super) struct Below(Vec<(u32, u32)>);

impl Below {
    pub fn new(paths: impl Iterator<Item = ItemPath>) -> Self {
        let mut pairs = Vec::new();
        for path in paths {
            let forks = path.edges.iter().filter_map(|edge| edge.fork);
            pairs.extend(forks.filter_map(|fork| Some((fork.child, path.row?))));
        }
        pairs.sort_unstable();
        Self(pairs)
    }

    /// Those of `nodes` that have rows, ascending.
    pub fn groups(&self, nodes: Range<u32>) -> impl Iterator<Item = Group<'_>> {
        let place = |node| self.0.partition_point(|pair| pair.0 < node);
        self.0[place(nodes.start)..place(nodes.end)].chunk_by(|a, b| a.0 == b.0).map(Group)
    }
}

/// The items below one node.
pub(super) struct Group<'a>(&'a [(u32, u32)]);

impl Group<'_> {
    pub fn node(&self) -> u32 {
        self.0[0].0
    }

    pub fn rows(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|pair| pair.1 as usize)
    }

    /// Keeps the sum of unrelated embeddings about as long as one of them.
    pub fn scale(&self) -> f32 {
        (self.0.len() as f32).sqrt().recip()
    }
}
