//! Turns sorted IDs into trie levels, with prefix sums and no pointers.
//!
//! A sorted ID opens a node at each level from the first token at which it differs from the ID
//! before it. Counting those per chunk tells each thread where its output goes.

use std::sync::atomic::{AtomicU32, Ordering};

use rayon::prelude::*;

use super::{
    MAX_NODES,
    blocks::map_blocks,
    kinds::Kinds,
    level::{Level, kind},
    packed::Packed,
    sort::Keys,
};
use crate::{Error, pages};

const CHUNK: usize = 1 << 16;

/// The trie's levels, and its items by the node at which their ID ends.
pub(super) fn scan(keys: Keys, sorted: Vec<u128>) -> Result<(Vec<Level>, Vec<u32>), Error> {
    let mut order = pages::with_capacity(sorted.len());
    let mut scan = Scan::new(keys, sorted);
    let mut levels = Vec::new();
    let mut buffer = pages::zeros(scan.sorted.len() + 1);
    let (mut first_node, mut starts) = (1, None);

    while !scan.sorted.is_empty() {
        let counts = scan.count();
        let total = Counts::total(&counts);
        let nodes = total.nodes as usize;
        if first_node as usize + nodes > MAX_NODES {
            let message = format!(
                "the trie passes the limit of {MAX_NODES} nodes at level {level}",
                level = scan.level
            );
            return Err(Error::limit(message));
        }
        let (buffer, first_item) = (&mut buffer[..=nodes], order.len() as u32);

        let token = keys.token_at(scan.level);
        let (min_token, max_token) = scan.per_node(&counts, buffer, |key, _| token(key));
        let tokens = Packed::within(&buffer[..nodes], min_token, max_token);

        let child_starts = scan.offsets(&counts, buffer, 0, |counts| counts.children);
        let item_starts = scan.offsets(&counts, buffer, first_item, |counts| counts.items);

        let starts =
            starts.replace(child_starts).unwrap_or_else(|| Packed::from_offsets(&[0, total.nodes]));
        levels.push(Level {
            first_node,
            max_branch: starts.longest_row().expect("prefix sums do not decrease"),
            starts,
            tokens,
            kinds: Packed::line(nodes, kind::LEAF, 0),
            item_starts,
            max_token,
        });
        first_node += total.nodes;
        scan.descend(total, &mut order);
    }
    drop(scan);

    for depth in (1..levels.len()).rev() {
        let (level, below) = (&levels[depth - 1], &levels[depth]);
        levels[depth - 1].kinds = Kinds::new(level, Some(below)).packed(&mut buffer[..level.len()]);
    }
    Ok((levels, order))
}

/// For each item, the node at which its ID ends.
pub(super) fn end_nodes(levels: &[Level], order: &[u32]) -> Vec<u32> {
    let mut nodes = pages::with_capacity(order.len());
    nodes.par_extend((0..order.len()).into_par_iter().map(|_| AtomicU32::new(0)));
    for level in levels.iter().filter(|level| !level.item_range().is_empty()) {
        let blocks = map_blocks(
            level.len(),
            #[inline(always)]
            |block, [buffer]| {
                let (bounds, first) = (level.item_starts.bounds(&block, buffer), level.first_node);
                let (places, mut row) = (bounds[0]..bounds[block.len()], 0);
                // A short loop keeps many of its cache misses under way at once.
                for (place, &item) in places.clone().zip(&order[places.start as usize..]) {
                    while bounds[row + 1] <= place {
                        row += 1;
                    }
                    nodes[item as usize].store(first + block.start + row as u32, Ordering::Relaxed);
                }
            },
        );
        blocks.for_each(drop);
    }
    nodes.into_iter().map(AtomicU32::into_inner).collect()
}

/// What a run of sorted IDs adds at the current level.
#[derive(Clone, Copy, Default)]
struct Counts {
    nodes: u32,
    children: u32,
    items: u32,
}

impl Counts {
    fn total(chunks: &[Self]) -> Self {
        chunks.iter().fold(Self::default(), |sum, &chunk| sum.add(chunk))
    }

    #[inline]
    fn add(self, other: Self) -> Self {
        Self {
            nodes: self.nodes + other.nodes,
            children: self.children + other.children,
            items: self.items + other.items,
        }
    }
}

/// An ID's length, and how many of its tokens it shares with the ID before it.
#[derive(Clone, Copy)]
struct Extent {
    shared: u16,
    length: u16,
}

impl Extent {
    #[inline]
    fn counts(self, level: usize) -> Counts {
        let depth = level as u16 + 1;
        Counts {
            nodes: u32::from(self.shared < depth),
            children: u32::from((self.shared <= depth) & (self.length > depth)),
            items: u32::from(self.length == depth),
        }
    }
}

/// The sorted IDs that reach the current level.
struct Scan<'a> {
    keys: Keys<'a>,
    sorted: Vec<u128>,
    extents: Vec<Extent>,
    level: usize,
}

impl<'a> Scan<'a> {
    fn new(keys: Keys<'a>, sorted: Vec<u128>) -> Self {
        let extent = move |shared: usize, key| Extent {
            shared: shared as u16,
            length: keys.length(key) as u16,
        };
        let mut extents = pages::with_capacity(sorted.len());
        extents.push(extent(0, sorted[0]));
        let pairs = sorted.par_windows(2);
        extents.par_extend(pairs.map(move |pair| extent(keys.shared(pair[0], pair[1]), pair[1])));
        Self { keys, sorted, extents, level: 0 }
    }

    fn count(&self) -> Vec<Counts> {
        let level = self.level;
        let sum = move |sum: Counts, extent: &Extent| sum.add(extent.counts(level));
        let chunks = self.extents.par_chunks(CHUNK);
        chunks.map(|chunk| chunk.iter().fold(Counts::default(), sum)).collect()
    }

    /// `first`, plus the running sum of the nodes' children or of their items.
    fn offsets(
        &self,
        counts: &[Counts],
        buffer: &mut [u32],
        first: u32,
        field: impl Fn(Counts) -> u32 + Sync,
    ) -> Packed {
        let total = Counts::total(counts);
        // Every node has a child or an item, so the totals often settle every row.
        match field(total) {
            0 => Packed::line(buffer.len(), first, 0),
            _ if total.children + total.items == total.nodes
                && total.children.min(total.items) == 0 =>
            {
                Packed::line(buffer.len(), first, 1)
            }
            count => {
                self.per_node(counts, buffer, |_, before| first + field(before));
                buffer[total.nodes as usize] = first + count;
                Packed::from_offsets(buffer)
            }
        }
    }

    /// Writes `value(key of the node's first ID, counts before that ID)` for each node, and returns
    /// the lowest and the highest.
    fn per_node(
        &self,
        counts: &[Counts],
        mut out: &mut [u32],
        value: impl Fn(&u128, Counts) -> u32 + Sync,
    ) -> (u32, u32) {
        let mut before = Counts::default();
        let mut parts = Vec::with_capacity(counts.len());
        for &chunk in counts {
            let (part, rest) = out.split_at_mut(chunk.nodes as usize);
            parts.push((part, before, chunk));
            (out, before) = (rest, before.add(chunk));
        }
        let ids = self.sorted.par_chunks(CHUNK).zip(self.extents.par_chunks(CHUNK));
        let (level, widen) =
            (self.level, |a: (u32, u32), b: (u32, u32)| (a.0.min(b.0), a.1.max(b.1)));
        let ranges =
            parts.into_par_iter().zip(ids).map(|((out, mut before, chunk), (keys, extents))| {
                let mut at = 0;
                if chunk.items == 0 && chunk.nodes as usize == keys.len() {
                    // Deep in a trie each ID has a node and a child to itself.
                    for (out, key) in out.iter_mut().zip(keys) {
                        *out = value(key, before);
                        before = before.add(Counts { nodes: 1, children: 1, items: 0 });
                    }
                    at = out.len();
                }
                for (key, extent) in keys.iter().zip(extents) {
                    // Writing whether or not the ID opens a node spares a branch that nothing
                    // predicts.
                    let Some(place) = out.get_mut(at) else { break };
                    *place = value(key, before);
                    let counts = extent.counts(level);
                    (at, before) = (at + counts.nodes as usize, before.add(counts));
                }
                out.iter().fold((u32::MAX, 0), |range, &value| widen(range, (value, value)))
            });
        ranges.reduce(|| (u32::MAX, 0), widen)
    }

    /// Moves the IDs that end at this level to `order`, so that later levels do not pay for them.
    fn descend(&mut self, total: Counts, order: &mut Vec<u32>) {
        self.level += 1;
        if total.children == 0 {
            order.par_extend(self.sorted.par_iter().map(|&key| self.keys.item(key)));
            self.sorted.clear();
        } else if total.items > 0 {
            let goes_on = |extent: &Extent| usize::from(extent.length) > self.level;
            let mut extents = self.extents.iter();
            let ended = self.sorted.extract_if(.., |_| !extents.next().is_some_and(goes_on));
            order.extend(ended.map(|key| self.keys.item(key)));
            self.extents.retain(goes_on);
        }
    }
}
