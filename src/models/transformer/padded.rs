//! Attention as tensor operations, for every backend and for training.
//!
//! Each group gathers its context and its rows' ancestors once, and a mask says which of those a
//! row sees. Groups are padded to one shape, several to a matmul.

use std::collections::HashMap;

use burn::tensor::{Device, Int, Tensor, activation};

use super::{
    cache::{Entry, KeyValues},
    pattern::{Group, Heads, Pattern, PositionBias},
};
use crate::models::tensors::{MASKED, floats, indices};

/// Groups are padded together while their scores number no more than this, which is 64 MiB.
const MAX_SCORES: usize = 1 << 24;

pub(super) struct Padded {
    heads: Heads,
    batches: Vec<Batch>,
}

/// Groups that are padded to `height` rows and `length` keys.
struct Batch {
    groups: usize,
    height: usize,
    length: usize,
    /// The row in each padded place, and each row's place.
    rows: Tensor<1, Int>,
    places: Tensor<1, Int>,
    /// The place of each padded key among the entries of all sources.
    keys: Tensor<1, Int>,
    /// The mask and the position bias: `[groups, 1 or heads, height, length]`.
    bias: Tensor<4>,
}

/// The keys that any row of a group sees: the context, and then each ancestor once.
struct GroupKeys<'a> {
    group: &'a Group,
    entries: Vec<Entry>,
    positions: Vec<usize>,
    ancestor_columns: HashMap<Entry, usize>,
}

impl Padded {
    pub fn new(
        sources: &[(usize, &KeyValues)],
        pattern: &Pattern,
        heads: Heads,
        bias: Option<&PositionBias>,
    ) -> Self {
        let device = sources[0].1.keys.device();
        let (mut block_starts, mut entries) = (HashMap::new(), 0);
        for (block, source) in sources {
            block_starts.insert(*block, entries);
            entries += source.keys.dims()[0];
        }
        let groups: Vec<_> = pattern.groups.iter().map(|it| GroupKeys::new(it, pattern)).collect();
        let (mut batches, mut rest) = (Vec::new(), &groups[..]);
        while !rest.is_empty() {
            let (batch, later) = rest.split_at(groups_that_fit(rest, heads));
            batches.push(Batch::new(batch, &block_starts, pattern, bias, &device));
            rest = later;
        }
        Self { heads, batches }
    }

    pub fn attend(&self, queries: Tensor<2>, sources: &[(usize, &KeyValues)]) -> Tensor<2> {
        let keys = join(sources.iter().map(|(_, source)| source.keys.clone()).collect());
        let values = join(sources.iter().map(|(_, source)| source.values.clone()).collect());
        let (queries, all) = (queries * self.heads.scale, KeyValues { keys, values });
        join(self.batches.iter().map(|batch| batch.attend(&queries, &all, self.heads)).collect())
    }
}

fn join(mut parts: Vec<Tensor<2>>) -> Tensor<2> {
    if parts.len() == 1 { parts.remove(0) } else { Tensor::cat(parts, 0) }
}

/// At least one.
fn groups_that_fit(groups: &[GroupKeys], heads: Heads) -> usize {
    let (mut height, mut length) = (0, 0);
    for (before, keys) in groups.iter().enumerate() {
        height = height.max(keys.group.rows.len());
        length = length.max(keys.entries.len());
        if before > 0 && (before + 1) * heads.queries * height * length > MAX_SCORES {
            return before;
        }
    }
    groups.len()
}

impl<'a> GroupKeys<'a> {
    fn new(group: &'a Group, pattern: &Pattern) -> Self {
        let mut entries: Vec<_> = group.context.entries().collect();
        let context = entries.len();
        let (mut positions, mut ancestor_columns) = (Vec::from_iter(0..context), HashMap::new());
        for row in group.rows.clone() {
            for (depth, &entry) in pattern.path(row).iter().enumerate() {
                ancestor_columns.entry(entry).or_insert_with(|| {
                    entries.push(entry);
                    positions.push(context + depth);
                    entries.len() - 1
                });
            }
        }
        Self { group, entries, positions, ancestor_columns }
    }

    /// The keys that `row` sees, by their place in `entries`.
    fn columns(&self, row: usize, pattern: &Pattern) -> impl Iterator<Item = usize> {
        let ancestors = pattern.path(row).iter().map(|entry| self.ancestor_columns[entry]);
        (0..pattern.visible(row, self.group.context.len())).chain(ancestors)
    }
}

impl Batch {
    fn new(
        groups: &[GroupKeys],
        block_starts: &HashMap<usize, usize>,
        pattern: &Pattern,
        position_bias: Option<&PositionBias>,
        device: &Device,
    ) -> Self {
        let height = groups.iter().map(|keys| keys.group.rows.len()).max().unwrap_or(1);
        let length = groups.iter().map(|keys| keys.entries.len()).max().unwrap_or(1);
        let (mut rows, mut places, mut key_places) = (Vec::new(), Vec::new(), Vec::new());
        let mut mask = vec![MASKED; groups.len() * height * length];
        let mut buckets = vec![0; if position_bias.is_some() { mask.len() } else { 0 }];
        for keys in groups {
            let own = &keys.group.rows;
            places.extend(rows.len()..rows.len() + own.len());
            // Padding repeats the last row and the last key.
            for row in (own.start..own.start + height).map(|row| row.min(own.end - 1)) {
                for column in keys.columns(row, pattern) {
                    let cell = rows.len() * length + column;
                    mask[cell] = 0.0;
                    if let Some(bias) = position_bias {
                        buckets[cell] = bias.bucket(pattern.positions[row], keys.positions[column]);
                    }
                }
                rows.push(row);
            }
            for column in 0..length {
                let entry = keys.entries[column.min(keys.entries.len() - 1)];
                key_places.push(block_starts[&entry.block] + entry.row);
            }
        }

        let mut bias = floats(mask, [groups.len(), 1, height, length], device);
        if let Some(PositionBias { table, .. }) = position_bias {
            let shape = [groups.len(), height, length, table.dims()[1]];
            let terms = table.clone().select(0, indices(buckets, device)).reshape(shape);
            bias = terms.permute([0, 3, 1, 2]) + bias;
        }
        let [rows, places, keys] = [rows, places, key_places].map(|it| indices(it, device));
        Self { groups: groups.len(), height, length, rows, places, keys, bias }
    }

    /// The result for this batch's rows.
    fn attend(&self, queries: &Tensor<2>, all: &KeyValues, heads: Heads) -> Tensor<2> {
        let Self { groups, height, length, .. } = *self;
        let by_head = |x: &Tensor<2>| {
            let x = x.clone().select(0, self.keys.clone());
            x.reshape([groups, length, heads.key_values, heads.dim]).swap_dims(1, 2)
        };
        // Query heads that share their keys are stacked, so that no key is repeated.
        let stacked = |width| [groups, heads.key_values, heads.sharing() * height, width];
        let apart = |width| [groups, heads.queries, height, width];

        let queries = queries.clone().select(0, self.rows.clone());
        let queries = queries.reshape([groups, height, heads.queries, heads.dim]).swap_dims(1, 2);
        let scores = queries.reshape(stacked(heads.dim)).matmul(by_head(&all.keys).swap_dims(2, 3));
        let weights = activation::softmax(scores.reshape(apart(length)) + self.bias.clone(), 3);
        let result = weights.reshape(stacked(length)).matmul(by_head(&all.values));
        let result = result.reshape(apart(heads.dim)).swap_dims(1, 2);
        result.reshape([groups * height, heads.queries * heads.dim]).select(0, self.places.clone())
    }
}
