//! The trie as compressed sparse rows.

use std::ops::Range;

use super::level::Level;

/// The trie's edges as compressed sparse rows (CSR): a row per node, an entry per child.
///
/// Nodes are numbered level by level in sorted order, from [`ROOT`](Self::ROOT). A search reads
/// these rows below the levels that the [`DenseMask`](super::DenseMask) covers. They describe the
/// first levels as well, so any ID can be followed from the root.
///
/// A number that is not a node is treated as having no children.
#[derive(Clone, Debug, PartialEq)]
pub struct TransitionMatrix {
    pub(crate) levels: Vec<Level>,
}

impl TransitionMatrix {
    /// The node of the empty prefix.
    pub const ROOT: u32 = 0;

    /// The number of nodes, the root included.
    pub fn node_count(&self) -> usize {
        self.levels.last().map_or(1, |last| last.first_node as usize + last.len())
    }

    /// The numbers of the nodes that `depth` tokens lead to.
    pub fn nodes_at(&self, depth: usize) -> Range<u32> {
        let end = self.node_count() as u32;
        match depth.checked_sub(1).map(|level| self.levels.get(level)) {
            None => 0..1,
            Some(Some(level)) => level.first_node..level.first_node + level.len() as u32,
            Some(None) => end..end,
        }
    }

    /// The most children that one node has, for each level.
    pub fn max_branches(&self) -> Vec<usize> {
        self.levels.iter().map(|level| level.max_branch as usize).collect()
    }

    /// The `(token, child)` pairs of `node`, by ascending token.
    pub fn children(&self, node: u32) -> impl ExactSizeIterator<Item = (u32, u32)> + '_ {
        let (level, positions) = match self.row(node) {
            Some((level, parent)) => (level, level.starts.view().range(parent)),
            None => (&self.levels[0], 0..0),
        };
        let tokens = level.tokens.view();
        positions.map(move |position| (tokens.get(position), level.first_node + position))
    }

    /// The number of children of `node`.
    pub fn degree(&self, node: u32) -> usize {
        self.children(node).len()
    }

    /// Whether `node` is a node without children. An ID ends at every leaf. An ID that is a prefix
    /// of another ends at an inner node: see [`Index::items_at`](super::Index::items_at).
    pub fn is_leaf(&self, node: u32) -> bool {
        (node as usize) < self.node_count() && self.degree(node) == 0
    }

    /// The child that `token` leads to from `node`.
    pub fn next_node(&self, node: u32, token: u32) -> Option<u32> {
        let (level, parent) = self.row(node)?;
        Some(level.first_node + level.find(parent, token)?)
    }

    /// The node that `prefix` leads to from the root.
    pub fn find(&self, prefix: &[u32]) -> Option<u32> {
        prefix.iter().try_fold(Self::ROOT, |node, &token| self.next_node(node, token))
    }

    /// The tokens that lead from the root to `node`.
    pub fn prefix(&self, node: u32) -> Option<Vec<u32>> {
        let (depth, mut position) = self.locate(node)?;
        let mut tokens = vec![0; depth];
        for (token, level) in tokens.iter_mut().zip(&self.levels).rev() {
            *token = level.tokens.get(position);
            position = level.parent_of(position);
        }
        Some(tokens)
    }

    /// The depth of `node`, and its position among the nodes of that depth.
    pub(crate) fn locate(&self, node: u32) -> Option<(usize, u32)> {
        let depth = self.levels.partition_point(|level| level.first_node <= node);
        let nodes = self.nodes_at(depth);
        nodes.contains(&node).then(|| (depth, node - nodes.start))
    }

    /// The level that holds the children of `node`, and the node's row in it.
    fn row(&self, node: u32) -> Option<(&Level, u32)> {
        let (depth, position) = self.locate(node)?;
        Some((self.levels.get(depth)?, position))
    }
}
