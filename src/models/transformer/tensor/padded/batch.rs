//! Attention for groups that are padded to one shape.

use std::collections::HashMap;

use burn::tensor::{Device, Int, Tensor, activation};

use super::{KeyValues, keys::GroupKeys};
use crate::models::{
    tensors::{MASKED, floats, indices},
    transformer::pattern::{Heads, Pattern, PositionBias},
};

/// Groups are padded together while their scores number no more than this, which is 64 MiB.
const MAX_SCORES: usize = 1 << 24;

#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub groups: usize,
    /// The rows of each group.
    pub height: usize,
    /// The keys of each group.
    pub length: usize,
}

impl Shape {
    /// The shape of a batch that starts with `groups`. It takes at least one.
    pub fn of_first(groups: &[GroupKeys], heads: Heads) -> Self {
        let mut shape = Self { groups: 0, height: 0, length: 0 };
        for keys in groups {
            let (height, length) =
                (shape.height.max(keys.rows.len()), shape.length.max(keys.entries.len()));
            // The gathered keys take more than the scores where a head is wider than a group is high.
            let per_key = (heads.queries * height).max(heads.key_values * heads.dim);
            if shape.groups > 0 && (shape.groups + 1) * length * per_key > MAX_SCORES {
                break;
            }
            shape = Self { groups: shape.groups + 1, height, length };
        }
        shape
    }
}

pub(super) struct Batch {
    shape: Shape,
    /// The row in each padded place.
    rows: Tensor<1, Int>,
    /// The place of each padded key among the entries of all sources.
    keys: Tensor<1, Int>,
    /// Added to the scores, with any position bias: `[groups, 1 or heads, height, length]`.
    mask: Tensor<4>,
}

impl Batch {
    /// Padding repeats a group's last row and key.
    pub fn new(
        shape: Shape,
        groups: &[GroupKeys],
        block_starts: &HashMap<usize, usize>,
        pattern: &Pattern,
        heads: Heads,
        bias: Option<&PositionBias>,
        device: &Device,
    ) -> Self {
        let Shape { height, length, .. } = shape;
        let (mut rows, mut entries) = (Vec::new(), Vec::new());
        let mut mask = vec![MASKED; shape.groups * height * length];
        let mut buckets = vec![0; if bias.is_some() { mask.len() } else { 0 }];
        for keys in groups {
            let own = &keys.rows;
            for row in (own.start..own.start + height).map(|row| row.min(own.end - 1)) {
                for column in keys.columns(row, pattern) {
                    let cell = rows.len() * length + column;
                    mask[cell] = 0.0;
                    if let Some(bias) = bias {
                        buckets[cell] = bias.bucket(pattern.positions[row], keys.positions[column]);
                    }
                }
                rows.push(row);
            }
            entries.extend((0..length).map(|at| keys.entries[at.min(keys.entries.len() - 1)]));
        }

        let keys = entries.iter().map(|entry| block_starts[&entry.block] + entry.row);
        let mut mask = floats(mask, [shape.groups, 1, height, length], device);
        if let Some(PositionBias { table, .. }) = bias {
            let by_head = [shape.groups, height, length, heads.queries];
            let bias = table.clone().select(0, indices(buckets, device)).reshape(by_head);
            mask = bias.permute([0, 3, 1, 2]) + mask;
        }
        Self { shape, rows: indices(rows, device), keys: indices(keys, device), mask }
    }

    /// The result for each padded row.
    pub fn attend(&self, queries: &Tensor<2>, all: &KeyValues, heads: Heads) -> Tensor<2> {
        let Shape { groups, height, length } = self.shape;
        // Query heads that share their keys are stacked, so that no key is repeated.
        let stacked = |width| [groups, heads.key_values, heads.sharing() * height, width];
        let apart = |width| [groups, heads.queries, height, width];
        let by_head = |x: &Tensor<2>| {
            let x = x.clone().select(0, self.keys.clone());
            x.reshape([groups, length, heads.key_values, heads.dim]).swap_dims(1, 2)
        };
        let (keys, values) = (by_head(&all.keys), by_head(&all.values));
        let queries = queries.clone().select(0, self.rows.clone());
        let queries = queries.reshape([groups, height, heads.queries, heads.dim]).swap_dims(1, 2);

        let scores =
            (queries.reshape(stacked(heads.dim)) * heads.scale).matmul(keys.swap_dims(2, 3));
        let weights = activation::softmax(scores.reshape(apart(length)) + self.mask.clone(), 3);
        let result = weights.reshape(stacked(length)).matmul(values);
        let result = result.reshape(apart(heads.dim)).swap_dims(1, 2);
        result.reshape([groups * height, heads.queries * heads.dim])
    }
}
