//! Attention as tensor operations, for every backend and for training.
//!
//! Each group gathers its context and its rows' ancestors once, and a mask says which of those a
//! row sees. Groups are padded to one shape, several to a matmul.

mod batch;
mod keys;

use std::collections::HashMap;

use batch::{Batch, Shape};
use burn::tensor::{Int, Tensor};
use keys::GroupKeys;

use super::KeyValues;
use crate::models::{
    tensors::indices,
    transformer::pattern::{Heads, Pattern, PositionBias},
};

pub(super) struct Padded {
    heads: Heads,
    batches: Vec<Batch>,
    /// Each row's place among the padded rows of all batches.
    places: Tensor<1, Int>,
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

        let (mut batches, mut places, mut next_place) = (Vec::new(), Vec::new(), 0);
        let mut rest = &groups[..];
        while !rest.is_empty() {
            let shape = Shape::of_first(rest, heads);
            let (batch, later) = rest.split_at(shape.groups);
            for (at, group) in batch.iter().enumerate() {
                let first = next_place + at * shape.height;
                places.extend(first..first + group.rows.len());
            }
            next_place += shape.groups * shape.height;
            batches.push(Batch::new(shape, batch, &block_starts, pattern, heads, bias, &device));
            rest = later;
        }
        Self { heads, batches, places: indices(places, &device) }
    }

    pub fn attend(&self, queries: Tensor<2>, sources: &[(usize, &KeyValues)]) -> Tensor<2> {
        let keys = join(sources.iter().map(|(_, source)| source.keys.clone()).collect());
        let values = join(sources.iter().map(|(_, source)| source.values.clone()).collect());
        let all = KeyValues { keys, values };
        let results = self.batches.iter().map(|batch| batch.attend(&queries, &all, self.heads));
        join(results.collect()).select(0, self.places.clone())
    }
}

fn join(mut parts: Vec<Tensor<2>>) -> Tensor<2> {
    if parts.len() == 1 { parts.remove(0) } else { Tensor::cat(parts, 0) }
}
