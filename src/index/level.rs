//! One level of the trie: the nodes at one depth, and the edges that lead to them.

use std::ops::Range;

use super::packed::Packed;

/// What lies at and below a node. The order keeps the values of an ordinary level within one bit.
pub(crate) mod kind {
    /// No ID ends here, and there is a choice of token somewhere below.
    pub const BRANCH: u32 = 0;
    /// No ID ends here, and a single path leads down.
    pub const CHAIN: u32 = 1;
    /// An ID ends here, and there are no children. An ID ends at every kind from this one up.
    pub const LEAF: u32 = 2;
    /// An ID ends here, and a single path leads down.
    pub const END_CHAIN: u32 = 3;
    /// An ID ends here, and there is a choice of token somewhere below.
    pub const END_BRANCH: u32 = 4;

    #[inline(always)]
    pub fn has_choice(kind: u32) -> bool {
        kind == BRANCH || kind == END_BRANCH
    }

    #[inline(always)]
    pub fn of(ends_id: bool, degree: u32, first_child: u32) -> u32 {
        let (branch, chain) = if ends_id { (END_BRANCH, END_CHAIN) } else { (BRANCH, CHAIN) };
        let inner = if (degree > 1) | has_choice(first_child) { branch } else { chain };
        if degree == 0 { LEAF } else { inner }
    }
}

/// Level `l` holds the nodes that `l + 1` tokens lead to, in sorted order. A node's *position* is
/// its place in its level, and also the place of the edge that leads to it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Level {
    /// The number of the node at position 0. The root is node 0.
    pub first_node: u32,
    /// `[parents + 1]`: CSR row pointers, from a position one level up to positions here.
    pub starts: Packed,
    /// `[nodes]`: the token on the edge into each node, ascending within a row.
    pub tokens: Packed,
    /// `[nodes]`: each node's [`kind`].
    pub kinds: Packed,
    /// `[nodes + 1]`: where the items whose ID ends at each node lie in the index's `order`.
    pub item_starts: Packed,
    /// The longest row of `starts`.
    pub max_branch: u32,
    pub max_token: u32,
}

impl Level {
    pub fn len(&self) -> usize {
        self.tokens.len
    }

    pub fn parents(&self) -> usize {
        self.starts.len - 1
    }

    /// The number of the parent at position 0.
    pub fn first_parent(&self) -> u32 {
        self.first_node - self.parents() as u32
    }

    /// The part of the index's `order` that holds the items whose ID ends in this level.
    pub fn item_range(&self) -> Range<u32> {
        self.item_starts.get(0)..self.item_starts.get(self.len() as u32)
    }

    /// The position of the child that `token` leads to from the parent at position `parent`.
    pub fn find(&self, parent: u32, token: u32) -> Option<u32> {
        let (Range { mut start, mut end }, tokens) =
            (self.starts.view().range(parent), self.tokens.view());
        while start < end {
            let middle = start + (end - start) / 2;
            match tokens.get(middle).cmp(&token) {
                std::cmp::Ordering::Less => start = middle + 1,
                std::cmp::Ordering::Equal => return Some(middle),
                std::cmp::Ordering::Greater => end = middle,
            }
        }
        None
    }

    /// The position of the parent of the node at `position`.
    pub fn parent_of(&self, position: u32) -> u32 {
        if self.starts.is_identity() { position } else { self.starts.row_of(position) }
    }

    /// [`Self::parent_of`] for many nodes, faster than one by one.
    pub fn parents_of(&self, positions: &[u32]) -> Vec<u32> {
        if self.starts.is_identity() {
            return positions.to_vec();
        }
        let mut parents = vec![0; positions.len()];
        self.starts.rows_of(positions, &mut parents);
        parents
    }
}
