//! Works out each node's [`kind`] from its items and its children, to build a level or to check it.

use std::ops::Range;

use rayon::prelude::*;

use super::{
    blocks::{BLOCK, Buffer},
    level::{Level, kind},
    packed::Packed,
};

pub(super) struct Kinds<'a> {
    item_starts: &'a Packed,
    child_starts: Packed,
    child_kinds: Packed,
}

impl<'a> Kinds<'a> {
    /// In place of a kind for a node without items or children, which no trie may have.
    pub const DEAD_END: u32 = u32::MAX;

    pub fn new(level: &'a Level, below: Option<&Level>) -> Self {
        let childless = || Packed::line(level.len() + 1, 0, 0);
        Self {
            item_starts: &level.item_starts,
            child_starts: below.map_or_else(childless, |below| below.starts.clone()),
            child_kinds: below.map_or_else(childless, |below| below.kinds.clone()),
        }
    }

    /// Whether every node must be of the first one's kind.
    pub fn are_alike(&self) -> bool {
        let arrays = [self.item_starts, &self.child_starts, &self.child_kinds];
        arrays.iter().all(|array| array.packing.width == 0)
    }

    /// Every node's kind. `room` has a place for each.
    pub fn packed(&self, room: &mut [u32]) -> Packed {
        let (len, arch) = (room.len(), pulp::Arch::new());
        let room = &mut room[..if self.are_alike() { 1 } else { len }];
        let buffers = || Box::new([[0; _]; 2]);
        let blocks = room.par_chunks_mut(BLOCK as usize).enumerate().with_min_len(16);
        blocks.for_each_init(buffers, |buffers, (block, out)| {
            let first = block as u32 * BLOCK;
            arch.dispatch(
                #[inline(always)]
                || self.write(&(first..first + out.len() as u32), out, buffers),
            );
        });
        if self.are_alike() { Packed::line(len, room[0], 0) } else { Packed::from_values(room) }
    }

    #[inline(always)]
    pub fn write(&self, block: &Range<u32>, out: &mut [u32], [a, b]: &mut [Buffer; 2]) {
        let (items, starts) =
            (self.item_starts.bounds(block, a), self.child_starts.bounds(block, b));
        let (child_kinds, children) = (self.child_kinds.view(), starts[0]..starts[out.len()]);
        // Deep in a trie, whole blocks of children are of one kind, and need no lookup.
        match self.child_kinds.constant_in(children) {
            Some(child) => out.fill(child),
            None => {
                let last = starts[out.len()] - 1;
                out.iter_mut()
                    .zip(starts)
                    .for_each(|(out, &at)| *out = child_kinds.get(at.min(last)));
            }
        }
        let rows = items.iter().zip(&items[1..]).zip(starts.iter().zip(&starts[1..]));
        for (out, ((first_item, item_end), (first_child, child_end))) in out.iter_mut().zip(rows) {
            let (ends_id, degree) = (item_end > first_item, child_end - first_child);
            *out = if degree == 0 && !ends_id {
                Self::DEAD_END
            } else {
                kind::of(ends_id, degree, *out)
            };
        }
    }
}
