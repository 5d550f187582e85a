//! Attention as tensor operations, for every backend and for training.
//!
//! Each group gathers its context and its rows' ancestors once, and a mask says which of those a
//! row sees. Groups are padded to one shape, several to a matmul.

mod batch;
mod fused;
mod keys;
pub(super) mod shape;

use std::collections::HashMap;

use batch::{Batch, Scores};
use burn::tensor::{Int, Tensor};
use keys::GroupKeys;
use shape::Shape;

use super::{
    cache::KeyValues,
    pattern::{Heads, Pattern, PositionBias},
};
use crate::{device::sizes::is_gpu, models::tensors::row_numbers};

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
        let keys = &sources[0].1.keys;
        let is_fused = |shape| fused::suits(shape, heads, keys.dtype(), &keys.device());
        Self::choosing(sources, pattern, heads, bias, is_fused)
    }

    fn choosing(
        sources: &[(usize, &KeyValues)],
        pattern: &Pattern,
        heads: Heads,
        bias: Option<&PositionBias>,
        is_fused: impl Fn(Shape) -> bool,
    ) -> Self {
        let device = sources[0].1.keys.device();
        let (mut block_starts, mut entries) = (HashMap::new(), 0);
        for (block, source) in sources {
            block_starts.insert(*block, entries);
            entries += source.keys.dims()[0];
        }
        let tile = is_gpu(&device).then(|| shape::tile_height(pattern));
        let groups = GroupKeys::of(pattern, tile);

        let (mut batches, mut places, mut next_place) = (Vec::new(), Vec::new(), 0);
        let mut rest = &groups[..];
        while !rest.is_empty() {
            let (shape, count) = Shape::of_first(rest, heads, tile);
            let (batch, later) = rest.split_at(count);
            for (at, group) in batch.iter().enumerate() {
                let first = next_place + at * shape.height;
                places.extend(first..first + group.rows.len());
            }
            next_place += shape.groups * shape.height;
            let scores = match bias {
                Some(bias) => Scores::Biased(bias),
                None if is_fused(shape) => Scores::Fused,
                None => Scores::Plain,
            };
            batches.push(Batch::new(shape, batch, &block_starts, pattern, heads, scores, &device));
            rest = later;
        }
        Self { heads, batches, places: row_numbers(places, &device) }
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
