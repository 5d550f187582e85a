//! A node of the trie, addressed by depth and position, for searches on the host.

use std::ops::Range;

use crate::index::{Index, TransitionMatrix, level::kind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    /// The number of tokens that lead to it, which is also the level of its children.
    pub depth: usize,
    /// Its place among the nodes of that depth.
    pub position: u32,
}

impl Place {
    pub const ROOT: Self = Self { depth: 0, position: 0 };

    pub fn node(self, index: &Index) -> u32 {
        match self.depth {
            0 => TransitionMatrix::ROOT,
            depth => index.levels()[depth - 1].first_node + self.position,
        }
    }

    /// The codes that lead to it.
    pub fn id(self, index: &Index) -> Vec<u32> {
        index.transitions().prefix(self.node(index)).unwrap_or_default()
    }

    /// The code on the edge into it. The root has none.
    pub fn code(self, index: &Index) -> u32 {
        index.levels()[self.depth - 1].tokens.get(self.position)
    }

    pub fn kind(self, index: &Index) -> u32 {
        match self.depth {
            0 => kind::BRANCH,
            depth => index.levels()[depth - 1].kinds.get(self.position),
        }
    }

    pub fn is_leaf(self, index: &Index) -> bool {
        self.kind(index) == kind::LEAF
    }

    pub fn ends_id(self, index: &Index) -> bool {
        self.kind(index) >= kind::LEAF
    }

    /// The items whose ID ends here.
    pub fn items(self, index: &Index) -> &[u32] {
        match self.depth {
            0 => &[],
            depth => index.items_in(&index.levels()[depth - 1], self.position),
        }
    }

    /// Its children's positions.
    pub fn children(self, index: &Index) -> Range<u32> {
        index
            .levels()
            .get(self.depth)
            .map_or(0..0, |level| level.starts.view().range(self.position))
    }

    /// The leaf below, if one path leads to it and no other ID ends on the way.
    pub fn only_leaf(mut self, index: &Index) -> Option<Self> {
        while self.kind(index) == kind::CHAIN {
            self = Self { depth: self.depth + 1, position: self.children(index).start };
        }
        self.is_leaf(index).then_some(self)
    }

    /// The length of the longest ID at or below it.
    pub fn longest_id(self, index: &Index) -> usize {
        let mut positions = self.position..self.position + 1;
        for (depth, level) in index.levels().iter().enumerate().skip(self.depth) {
            positions = level.starts.get(positions.start)..level.starts.get(positions.end);
            if positions.is_empty() {
                return depth;
            }
        }
        index.max_length()
    }
}
