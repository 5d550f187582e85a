//! Attention for groups that are padded to one shape.

use std::collections::HashMap;

use burn::tensor::{Bool, DType, Device, Int, Tensor, activation, module};

use super::{keys::GroupKeys, shape::Shape};
use crate::models::{
    tensors::{MASKED, floats, indices},
    transformer::{
        cache::KeyValues,
        pattern::{Heads, Pattern, PositionBias},
    },
};

/// How a batch computes its scores.
#[derive(Clone, Copy)]
pub(super) enum Scores<'a> {
    Plain,
    Biased(&'a PositionBias),
    /// Within Burn's fused attention, which takes no bias.
    Fused,
}

pub(super) struct Batch {
    shape: Shape,
    /// The row in each padded place.
    rows: Tensor<1, Int>,
    /// The place of each padded key among the entries of all sources.
    keys: Tensor<1, Int>,
    mask: Mask,
}

enum Mask {
    /// Added to the scores, with any position bias: `[groups, 1 or heads, height, length]`.
    Terms(Tensor<4>),
    /// The keys that a row does not see, in the stacked shape of the scores.
    Hidden(Tensor<4, Bool>),
}

impl Batch {
    /// Padding repeats the last group, row and key.
    pub fn new(
        shape: Shape,
        groups: &[GroupKeys],
        block_starts: &HashMap<usize, usize>,
        pattern: &Pattern,
        heads: Heads,
        scores: Scores,
        device: &Device,
    ) -> Self {
        let Shape { height, length, .. } = shape;
        let (mut rows, mut entries) = (Vec::new(), Vec::new());
        let mut mask = vec![MASKED; shape.groups * height * length];
        let mut buckets = vec![0; if matches!(scores, Scores::Biased(_)) { mask.len() } else { 0 }];
        for keys in (0..shape.groups).map(|at| &groups[at.min(groups.len() - 1)]) {
            let own = &keys.rows;
            for row in (own.start..own.start + height).map(|row| row.min(own.end - 1)) {
                for column in keys.columns(row, pattern) {
                    let cell = rows.len() * length + column;
                    mask[cell] = 0.0;
                    if let Scores::Biased(bias) = scores {
                        buckets[cell] = bias.bucket(pattern.positions[row], keys.positions[column]);
                    }
                }
                rows.push(row);
            }
            entries.extend((0..length).map(|at| keys.entries[at.min(keys.entries.len() - 1)]));
        }

        let starts = entries.iter().map(|entry| block_starts[&entry.block]);
        let keys = match &pattern.ancestors {
            Some(ancestors) => indices(starts, device) + ancestors.rows_of(&entries),
            None => indices(starts.zip(&entries).map(|(start, entry)| start + entry.row), device),
        };
        let terms = floats(mask, [shape.groups, 1, height, length], device);
        let mask = match scores {
            Scores::Biased(PositionBias { table, .. }) => {
                let by_head = [shape.groups, height, length, table.dims()[1]];
                let bias = table.clone().select(0, indices(buckets, device)).reshape(by_head);
                Mask::Terms(bias.permute([0, 3, 1, 2]) + terms)
            }
            Scores::Fused => {
                let hidden = terms.expand(apart(shape, heads, length)).lower_elem(0.0);
                Mask::Hidden(hidden.reshape(stacked(shape, heads, length)))
            }
            Scores::Plain => Mask::Terms(terms),
        };
        Self { shape, rows: indices(rows, device), keys, mask }
    }

    /// The result for each padded row.
    pub fn attend(&self, queries: &Tensor<2>, all: &KeyValues, heads: Heads) -> Tensor<2> {
        let shape @ Shape { groups, height, length } = self.shape;
        let by_head = |x: &Tensor<2>| {
            let x = x.clone().select(0, self.keys.clone());
            x.reshape([groups, length, heads.key_values, heads.dim]).swap_dims(1, 2)
        };
        let (keys, values) = (by_head(&all.keys), by_head(&all.values));
        let queries = queries.clone().select(0, self.rows.clone());
        let queries = queries.reshape([groups, height, heads.queries, heads.dim]).swap_dims(1, 2);
        let queries = queries.reshape(stacked(shape, heads, heads.dim));

        let result = match &self.mask {
            Mask::Hidden(hidden) => {
                module::attention(queries, keys, values, Some(hidden.clone()), None, <_>::default())
            }
            Mask::Terms(terms) => {
                let scores = (queries * heads.scale).matmul(keys.swap_dims(2, 3));
                let scores = scores.cast(DType::F32).reshape(apart(shape, heads, length));
                let weights = activation::softmax(scores + terms.clone(), 3).cast(values.dtype());
                weights.reshape(stacked(shape, heads, length)).matmul(values)
            }
        };
        let result = result.reshape(apart(shape, heads, heads.dim)).swap_dims(1, 2);
        result.reshape([groups * height, heads.queries * heads.dim])
    }
}

/// Query heads that share their keys are stacked, so that no key is repeated.
fn stacked(shape: Shape, heads: Heads, width: usize) -> [usize; 4] {
    [shape.groups, heads.key_values, heads.sharing() * shape.height, width]
}

fn apart(shape: Shape, heads: Heads, width: usize) -> [usize; 4] {
    [shape.groups, heads.queries, shape.height, width]
}
