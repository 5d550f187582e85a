//! Figures that describe an index.

use std::collections::BTreeMap;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::Index;

/// A summary of an index, from [`Index::stats`]. It is what `burn-static inspect --json` prints.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IndexStats {
    /// The checksum of the index's file, from [`Index::version`].
    pub version: String,
    /// The number of items.
    pub items: usize,
    /// The number of different IDs.
    pub distinct_ids: usize,
    /// The number of IDs that several items have.
    pub shared_ids: usize,
    /// The number of items that share their ID with another item.
    pub items_sharing_ids: usize,
    /// The largest number of items with the same ID.
    pub max_items_per_id: usize,
    /// The length of the shortest ID.
    pub min_length: usize,
    /// The length of the longest ID.
    pub max_length: usize,
    /// The vocabulary size.
    pub vocab_size: usize,
    /// The number of levels that the dense head covers.
    pub dense_depth: usize,
    /// The number of nodes, the root included.
    pub nodes: usize,
    /// The most children that one node has, for each level.
    pub max_branches: Vec<usize>,
    /// The bytes that the index takes on a device, from [`Index::device_bytes`].
    pub device_bytes: usize,
    /// The names of the items' attributes.
    pub attributes: Vec<String>,
    /// The labels that were set with [`Index::with_label`].
    pub labels: BTreeMap<String, String>,
    /// A summary of each level. Level `l` is the choice of token `l` of an ID, counted from 0.
    pub levels: Vec<LevelStats>,
}

/// A summary of one level of an index.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LevelStats {
    /// The number of different prefixes that end in this level.
    pub nodes: usize,
    /// How many of the level's prefixes are complete IDs.
    pub ids: usize,
    /// The most tokens that may follow one prefix of the level above.
    pub max_branch: usize,
    /// The mean number of tokens that may follow a prefix of the level above, over the prefixes
    /// that have a continuation.
    pub mean_branch: f64,
    /// The number of different tokens that occur at this level.
    pub tokens_used: usize,
    /// `tokens_used` as a fraction of the vocabulary size.
    pub codebook_use: f64,
    /// Whether the dense head covers the level.
    pub dense: bool,
    /// The level's share of [`Index::device_bytes`].
    pub device_bytes: usize,
}

impl Index {
    /// Counts nodes, IDs and tokens. It reads the whole trie.
    pub fn stats(&self) -> IndexStats {
        let levels: Vec<_> =
            (0..self.max_length()).into_par_iter().map(|at| self.level_stats(at)).collect();
        let (mut shared_ids, mut items_sharing_ids, mut max_items_per_id) = (0, 0, 1);
        for level in self.ending_levels() {
            for items in level.item_starts.row_lengths().filter(|&items| items > 1) {
                shared_ids += 1;
                items_sharing_ids += items;
                max_items_per_id = max_items_per_id.max(items);
            }
        }
        IndexStats {
            version: self.version(),
            items: self.items().len(),
            distinct_ids: levels.iter().map(|level| level.ids).sum(),
            shared_ids,
            items_sharing_ids,
            max_items_per_id,
            min_length: self.min_length(),
            max_length: self.max_length(),
            vocab_size: self.vocab_size(),
            dense_depth: self.dense_depth(),
            nodes: self.transitions().node_count(),
            max_branches: self.transitions().max_branches(),
            device_bytes: self.device_bytes(),
            attributes: self.items().attribute_names().map(String::from).collect(),
            labels: self.0.labels.clone(),
            levels,
        }
    }

    fn level_stats(&self, at: usize) -> LevelStats {
        let level = &self.levels()[at];
        let (mut used, tokens) = (vec![false; level.max_token as usize + 1], level.tokens.view());
        (0..level.len() as u32).for_each(|position| used[tokens.get(position) as usize] = true);
        let tokens_used = used.iter().filter(|&&used| used).count();
        let parents = level.starts.row_lengths().filter(|&children| children > 0).count();
        LevelStats {
            nodes: level.len(),
            ids: level.item_starts.row_lengths().filter(|&items| items > 0).count(),
            max_branch: level.max_branch as usize,
            mean_branch: level.len() as f64 / parents as f64,
            tokens_used,
            codebook_use: tokens_used as f64 / self.vocab_size() as f64,
            dense: at < self.dense_depth(),
            device_bytes: self.level_device_bytes(at),
        }
    }
}
