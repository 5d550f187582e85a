//! An item's way down the trie.

use super::columns::Columns;
use crate::{Index, index::TransitionMatrix};

/// The code of the edge that ends an ID at a node where others go on. It sorts after every code.
pub(super) const STOP: u32 = u32::MAX;

/// An index as the model walks it.
#[derive(Clone, Debug)]
pub(super) struct Trie {
    pub index: Index,
    /// The columns of the index that the model was trained on.
    pub columns: Columns,
    /// Whether stopping competes with going on. For weights of version 1 it is free.
    pub scores_stops: bool,
}

#[derive(Clone, Debug)]
pub(super) struct ItemPath {
    /// Its row of the item embeddings, if it was in the log.
    pub row: Option<u32>,
    pub edges: Vec<Edge>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Edge {
    pub code: u32,
    /// If the model has weights for the code.
    pub column: Option<u32>,
    /// Present if the index has this edge and others beside it: only there does a logit count.
    pub fork: Option<Fork>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Fork {
    pub parent: u32,
    /// Whether the edge leads to no other item, so that to choose it is to choose this item.
    pub sole: bool,
}

impl Fork {
    /// The row of a head's `repeats` for an item that is `distance` before the latest.
    pub fn repeat_row(&self, distance: usize) -> usize {
        2 * distance + usize::from(self.sole)
    }
}

impl Trie {
    /// Whether [`STOP`] is one of the choices at `node`.
    pub fn can_stop(&self, node: u32) -> bool {
        self.scores_stops
            && !self.index.items_at(node).is_empty()
            && !self.index.transitions().is_leaf(node)
    }

    pub fn path(&self, item: u32, row: Option<u32>) -> ItemPath {
        let (index, trie) = (&self.index, self.index.transitions());
        let mut path = self.outsider_path(&index.id(item).unwrap_or_default(), row);
        let Some(end) = index.end_node(item) else { return path };
        let is_alone = index.items_at(end).len() == 1;
        if self.can_stop(end) {
            path.edges.push(Edge {
                code: STOP,
                column: None,
                fork: Some(Fork { parent: end, sole: is_alone }),
            });
        } else if is_alone
            && trie.is_leaf(end)
            && let Some(Edge { code, fork: Some(fork), .. }) =
                path.edges.iter_mut().rfind(|edge| edge.fork.is_some())
        {
            // Below the last fork there is one chain, on which a shorter ID may still end.
            let only_child = |&node: &u32| trie.children(node).next().map(|(_, child)| child);
            let chain = std::iter::successors(trie.next_node(fork.parent, *code), only_child);
            fork.sole = chain.map(|node| index.items_at(node).len()).sum::<usize>() == 1;
        }
        path
    }

    /// For an item that the index does not have. Its ID is followed as far as it goes.
    pub fn outsider_path(&self, id: &[u32], row: Option<u32>) -> ItemPath {
        let (trie, mut node) = (self.index.transitions(), Some(TransitionMatrix::ROOT));
        let edge = |(level, &code): (usize, &u32)| {
            let column = self.columns.of_level(level).find(code).map(|column| column as u32);
            let parent = node;
            node = parent.and_then(|parent| trie.next_node(parent, code));
            let is_fork = |&parent: &u32| trie.degree(parent) > 1 || self.can_stop(parent);
            let parent = parent.filter(|_| node.is_some()).filter(is_fork);
            Edge { code, column, fork: parent.map(|parent| Fork { parent, sole: false }) }
        };
        ItemPath { row, edges: id.iter().enumerate().map(edge).collect() }
    }
}

impl ItemPath {
    pub fn fork(&self, level: usize) -> Option<Fork> {
        self.edges.get(level)?.fork
    }
}

/// An item of a history that lies below a child of the node that is scored.
pub(super) struct Repeat {
    pub code: u32,
    /// Its [row](Fork::repeat_row) of the head's `repeats`.
    pub row: usize,
}

/// The items of `history`, which is oldest first, that lie below `node` of `level`.
pub(super) fn repeats<'a>(
    history: impl DoubleEndedIterator<Item = &'a ItemPath>,
    level: usize,
    node: u32,
) -> impl Iterator<Item = Repeat> {
    history.rev().enumerate().filter_map(move |(distance, path)| {
        let fork = path.fork(level).filter(|fork| fork.parent == node)?;
        Some(Repeat { code: path.edges[level].code, row: fork.repeat_row(distance) })
    })
}
