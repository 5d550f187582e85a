//! Turns sorted IDs into trie levels, with prefix sums and no pointers.
//!
//! A sorted ID opens a node at each level from the first token at which it differs from the ID
//! before it. Counting those per chunk tells each thread where its output goes.

use std::sync::atomic::{AtomicU32, Ordering};

use rayon::prelude::*;

use super::{
    IndexError, MAX_NODES,
    level::{Level, kind},
    packed::Packed,
    sort::Keys,
};

const CHUNK: usize = 1 << 16;

/// The trie's levels, and its items by the node at which their ID ends.
pub(super) fn scan(keys: Keys, sorted: Vec<u128>) -> Result<(Vec<Level>, Vec<u32>), IndexError> {
    let mut order = Vec::with_capacity(sorted.len());
    let mut scan = Scan::new(keys, sorted);
    let mut levels = Vec::new();
    let mut buffer = vec![0; scan.sorted.len() + 1];
    let (mut first_node, mut starts) = (1, None);

    while !scan.sorted.is_empty() {
        let counts = scan.count();
        let total = counts.iter().fold(Counts::default(), |sum, &chunk| sum.add(chunk));
        let nodes = total.nodes as usize;
        if first_node as usize + nodes > MAX_NODES {
            return Err(IndexError::TooManyNodes { level: scan.level });
        }
        let (buffer, first_item) = (&mut buffer[..=nodes], order.len() as u32);

        scan.per_node(&counts, buffer, |key, _| keys.token(key, scan.level));
        let tokens = Packed::from_values(&buffer[..nodes]);
        let max_token = largest(&buffer[..nodes]);

        // Every node has a child or an item, so these totals often settle every row.
        let mut offsets = |first: u32, field: fn(Counts) -> u32, others: u32| match field(total) {
            0 => Packed::line(nodes + 1, first, 0),
            count if count == total.nodes && others == 0 => Packed::line(nodes + 1, first, 1),
            count => {
                scan.per_node(&counts, buffer, |_, before| first + field(before));
                buffer[nodes] = first + count;
                Packed::from_offsets(buffer)
            }
        };
        let child_starts = offsets(0, |counts| counts.children, total.items);
        let item_starts = offsets(first_item, |counts| counts.items, total.children);

        let starts =
            starts.replace(child_starts).unwrap_or_else(|| Packed::from_offsets(&[0, total.nodes]));
        levels.push(Level {
            first_node,
            max_branch: longest_row(&starts),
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
        levels[depth - 1].kinds = kinds(&levels[depth - 1], &levels[depth], &mut buffer);
    }
    Ok((levels, order))
}

/// For each item, the node at which its ID ends.
pub(super) fn end_nodes(levels: &[Level], order: &[u32]) -> Vec<u32> {
    let nodes: Vec<_> = (0..order.len()).into_par_iter().map(|_| AtomicU32::new(0)).collect();
    for level in levels.iter().filter(|level| !level.item_range().is_empty()) {
        let item_starts = level.item_starts.view();
        (0..level.len() as u32).into_par_iter().for_each(|position| {
            for place in item_starts.range(position) {
                let item = order[place as usize] as usize;
                nodes[item].store(level.first_node + position, Ordering::Relaxed);
            }
        });
    }
    nodes.into_iter().map(AtomicU32::into_inner).collect()
}

fn largest(values: &[u32]) -> u32 {
    values.par_chunks(CHUNK).filter_map(|chunk| chunk.iter().copied().max()).max().unwrap_or(0)
}

fn longest_row(starts: &Packed) -> u32 {
    if starts.is_identity() {
        return 1;
    }
    let (rows, starts) = (0..starts.len as u32 - 1, starts.view());
    rows.into_par_iter().map(|row| starts.range(row).len() as u32).max().unwrap_or(0)
}

fn kinds(level: &Level, below: &Level, buffer: &mut [u32]) -> Packed {
    let has_items = !level.item_range().is_empty();
    if let (false, true, Some(child)) =
        (has_items, below.starts.is_identity(), below.kinds.constant())
    {
        return Packed::line(level.len(), kind::of(false, 1, || child), 0);
    }
    let (items, starts, child_kinds) =
        (level.item_starts.view(), below.starts.view(), below.kinds.view());
    let kinds = &mut buffer[..level.len()];
    kinds.par_iter_mut().enumerate().for_each(|(position, out)| {
        let ends_id = has_items && !items.range(position as u32).is_empty();
        let children = starts.range(position as u32);
        *out = kind::of(ends_id, children.len() as u32, || child_kinds.get(children.start));
    });
    Packed::from_values(kinds)
}

/// What a run of sorted IDs adds at the current level.
#[derive(Clone, Copy, Default)]
struct Counts {
    nodes: u32,
    children: u32,
    items: u32,
}

impl Counts {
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
        let extent = |(i, &key): (usize, &u128)| Extent {
            shared: if i == 0 { 0 } else { keys.shared(sorted[i - 1], key) as u16 },
            length: keys.length(key) as u16,
        };
        let extents = sorted.par_iter().enumerate().map(extent).collect();
        Self { keys, sorted, extents, level: 0 }
    }

    fn count(&self) -> Vec<Counts> {
        let sum = |sum: Counts, extent: &Extent| sum.add(extent.counts(self.level));
        let chunks = self.extents.par_chunks(CHUNK);
        chunks.map(|chunk| chunk.iter().fold(Counts::default(), sum)).collect()
    }

    /// Writes `value(key of the node's first ID, counts before that ID)` for each node.
    fn per_node(
        &self,
        counts: &[Counts],
        mut out: &mut [u32],
        value: impl Fn(u128, Counts) -> u32 + Sync,
    ) {
        let mut before = Counts::default();
        let mut parts = Vec::with_capacity(counts.len());
        for &chunk in counts {
            let (part, rest) = out.split_at_mut(chunk.nodes as usize);
            parts.push((part, before));
            (out, before) = (rest, before.add(chunk));
        }
        let ids = self.sorted.par_chunks(CHUNK).zip(self.extents.par_chunks(CHUNK));
        parts.into_par_iter().zip(ids).for_each(|((out, mut before), (keys, extents))| {
            let first = before.nodes;
            for (&key, extent) in keys.iter().zip(extents) {
                let counts = extent.counts(self.level);
                if counts.nodes == 1 {
                    out[(before.nodes - first) as usize] = value(key, before);
                }
                before = before.add(counts);
            }
        });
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
