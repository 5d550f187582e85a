//! Each baseline's way of telling which tokens may follow a prefix.

use rayon::prelude::*;

use super::{Constraint, Row};

/// Any token may follow any prefix.
pub struct Unconstrained;

impl Constraint for Unconstrained {
    type State = ();

    fn root(&self) {}

    fn expand(&self, _: usize, (): (), row: &mut Row<()>) {
        row.offer_where(|_| Some(()));
    }
}

/// The distinct IDs in order, end to end. As a constraint, this is parallel prefix verification:
/// a binary search for each token, within the IDs that have the beam's prefix.
pub struct SortedIds {
    pub tokens: Vec<u32>,
    length: usize,
}

impl SortedIds {
    pub fn new(tokens: &[u32], length: usize) -> Self {
        // The first two tokens decide most comparisons without a look at the ID itself.
        let keyed = |(item, id): (usize, &[u32])| ([id[0], id[1.min(length - 1)]], item as u32);
        let id = |item: u32| &tokens[item as usize * length..][..length];
        let mut order: Vec<_> = tokens.par_chunks(length).enumerate().map(keyed).collect();
        order.par_sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| id(a.1).cmp(id(b.1))));
        order.dedup_by(|a, b| a.0 == b.0 && id(a.1) == id(b.1));
        let mut sorted = vec![0; order.len() * length];
        sorted
            .par_chunks_mut(length)
            .zip(order)
            .for_each(|(out, key)| out.copy_from_slice(id(key.1)));
        Self { tokens: sorted, length }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.tokens[..])
    }

    pub fn contains(&self, id: &[u32]) -> bool {
        id.iter()
            .enumerate()
            .try_fold(self.root(), |ids, (level, &token)| self.follow(level, ids, token))
            .is_some()
    }

    /// Of the IDs in `low..high`, the first whose token at `level` is at least `token`.
    fn first_from(&self, level: usize, (mut low, mut high): (usize, usize), token: u32) -> usize {
        while low < high {
            let middle = (low + high) / 2;
            if self.tokens[middle * self.length + level] < token {
                low = middle + 1
            } else {
                high = middle
            }
        }
        low
    }

    fn follow(&self, level: usize, ids: (usize, usize), token: u32) -> Option<(usize, usize)> {
        let first = self.first_from(level, ids, token);
        (first < ids.1 && self.tokens[first * self.length + level] == token)
            .then(|| (first, self.first_from(level, (first, ids.1), token + 1)))
    }
}

impl Constraint for SortedIds {
    type State = (usize, usize);

    fn root(&self) -> (usize, usize) {
        (0, self.tokens.len() / self.length)
    }

    fn expand(&self, level: usize, ids: (usize, usize), row: &mut Row<(usize, usize)>) {
        row.offer_where(|token| self.follow(level, ids, token));
    }
}

/// Prefix verification of each row's 50 best tokens only. It loses a beam whose children rank lower.
pub struct TopVerified<'a>(pub &'a SortedIds);

impl Constraint for TopVerified<'_> {
    type State = (usize, usize);

    fn root(&self) -> (usize, usize) {
        self.0.root()
    }

    fn expand(&self, level: usize, ids: (usize, usize), row: &mut Row<(usize, usize)>) {
        let (logits, mut best) = (row.logits, Default::default());
        Row { logits, parent: 0, base: 0.0, width: 50, best: &mut best }.offer_where(|_| Some(()));
        for token in best.into_iter().map(|beam| beam.token) {
            if let Some(ids) = self.0.follow(level, ids, token) {
                row.offer(token, ids);
            }
        }
    }
}

/// A node that owns its children.
pub struct PointerTrie {
    token: u32,
    children: Box<[PointerTrie]>,
}

impl PointerTrie {
    pub fn new(ids: &SortedIds) -> Self {
        Self::below(ids, 0, ids.root(), 0)
    }

    /// Without what the allocator adds.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.children.iter().map(Self::bytes).sum::<usize>()
    }

    fn below(ids: &SortedIds, level: usize, (mut low, high): (usize, usize), token: u32) -> Self {
        let mut children = Vec::with_capacity(usize::from(level < ids.length));
        while level < ids.length && low < high {
            let token = ids.tokens[low * ids.length + level];
            let end = ids.first_from(level, (low, high), token + 1);
            children.push(Self::below(ids, level + 1, (low, end), token));
            low = end;
        }
        Self { token, children: children.into() }
    }
}

impl<'a> Constraint for &'a PointerTrie {
    type State = &'a PointerTrie;

    fn root(&self) -> &'a PointerTrie {
        self
    }

    fn expand(&self, _: usize, node: &'a PointerTrie, row: &mut Row<&'a PointerTrie>) {
        let mut cut = row.cut();
        for child in &node.children {
            if row.logits[child.token as usize] >= cut {
                row.offer(child.token, child);
                cut = row.cut();
            }
        }
    }
}

/// A bit for the hash of each prefix. A collision admits a prefix that no item has.
pub struct HashedBitmap {
    words: Vec<u64>,
}

impl HashedBitmap {
    /// The paper's size.
    pub const BITS: u32 = 30;

    pub fn new(tokens: &[u32], length: usize) -> Self {
        let mut words = vec![0; 1 << (Self::BITS - 6)];
        for id in tokens.chunks(length) {
            id.iter().fold(0, |prefix, &token| {
                let (hash, word, bit) = Self::place(prefix, token);
                words[word] |= bit;
                hash
            });
        }
        Self { words }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.words[..])
    }

    fn place(prefix: u64, token: u32) -> (u64, usize, u64) {
        let hash =
            (prefix.rotate_left(29) ^ (u64::from(token) + 1)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let position = hash >> (64 - Self::BITS);
        (hash, position as usize / 64, 1 << (position % 64))
    }
}

impl Constraint for HashedBitmap {
    type State = u64;

    fn root(&self) -> u64 {
        0
    }

    fn expand(&self, _: usize, prefix: u64, row: &mut Row<u64>) {
        row.offer_where(|token| {
            let (hash, word, bit) = Self::place(prefix, token);
            (self.words[word] & bit != 0).then_some(hash)
        });
    }
}
