//! The invariants of the maps between items and nodes, in a trie that has been checked.

use std::{
    hash::{BuildHasher, RandomState},
    num::Wrapping,
};

use rayon::prelude::*;

use super::ensure;
use crate::index::{Index, blocks::map_blocks, level::Level};

impl Index {
    /// Checks that `order` and `end_nodes` hold the same pairs of item and node.
    ///
    /// Looking each pair up would miss the cache once an item. So each array is summed under a hash
    /// with a fresh random key, which no file can have been made to suit.
    pub(super) fn check_item_maps(&self) -> Result<(), String> {
        let (items, end_nodes) = (self.items().len(), &*self.0.end_nodes);
        let in_trie = self.levels().last().map_or(0, |last| last.item_range().end as usize);
        ensure(in_trie == items && end_nodes.len() == items, || {
            format!("{items} items have {in_trie} places and {} end nodes", end_nodes.len())
        })?;

        let key = RandomState::new().hash_one(0);
        let by_item = map_blocks(
            items,
            #[inline(always)]
            |block, []| {
                let nodes = &end_nodes[block.start as usize..block.end as usize];
                block.zip(nodes).map(|(item, &node)| hash(key, item, node)).sum::<Wrapping<u64>>()
            },
        );
        let by_node = self.ending_levels().map(|level| self.sum_by_node(level, key));
        let by_node = by_node.sum::<Option<Wrapping<u64>>>();
        if by_node == Some(by_item.sum()) { Ok(()) } else { self.check_each_item() }
    }

    /// Sums the hashes of a level's item and node pairs. `None` unless each node's items ascend.
    fn sum_by_node(&self, level: &Level, key: u64) -> Option<Wrapping<u64>> {
        let order = self.order();
        let blocks = map_blocks(
            level.len(),
            #[inline(always)]
            |block, [buffer]| {
                let bounds = level.item_starts.bounds(&block, buffer);
                if level.item_starts.packing.width == 0 {
                    let items = &order[bounds[0] as usize..bounds[block.len()] as usize];
                    let nodes = level.first_node + block.start..level.first_node + block.end;
                    return Some(nodes.zip(items).map(|(node, &item)| hash(key, item, node)).sum());
                }
                let mut sum = Wrapping(0);
                for (node, ends) in (level.first_node + block.start..).zip(bounds.windows(2)) {
                    match &order[ends[0] as usize..ends[1] as usize] {
                        &[item] => sum += hash(key, item, node),
                        items if items.is_sorted() => {
                            items.iter().for_each(|&item| sum += hash(key, item, node));
                        }
                        _ => return None,
                    }
                }
                Some(sum)
            },
        );
        blocks.sum()
    }

    /// The exact form of [`Self::check_item_maps`], which also names the fault. There are as many
    /// places as items, so if no item has two then each has one.
    pub(super) fn check_each_item(&self) -> Result<(), String> {
        let fault_at = |level: &Level, position: u32| {
            let (node, items) = (level.first_node + position, self.items_in(level, position));
            if !items.is_sorted_by(|a, b| a < b) {
                return Some(format!("the items of node {node} do not ascend"));
            }
            let stray = items.iter().find(|&&item| self.end_node(item) != Some(node))?;
            Some(format!("node {node} lists item {stray}, whose ID does not end there"))
        };
        let fault = self.ending_levels().find_map(|level| {
            (0..level.len() as u32).into_par_iter().find_map_first(|at| fault_at(level, at))
        });
        fault.map_or(Ok(()), Err)
    }
}

/// SplitMix64's mixing function.
#[inline(always)]
fn hash(key: u64, item: u32, node: u32) -> Wrapping<u64> {
    let x = Wrapping(u64::from(item) << 32 | u64::from(node)) + Wrapping(key);
    let x = (x ^ x >> 30) * Wrapping(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ x >> 27) * Wrapping(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}
