//! The cross-entropy of an item among sampled ones.

use std::collections::HashMap;

use burn::tensor::{IndexingUpdateOp, Tensor, activation::softmax};
use rand::seq::index::sample;

use super::{Pass, read};
use crate::models::{
    recommender::path::STOP,
    tensors::{RowSums, floats, ints},
};

/// How many items, besides the targets, a target is compared with.
const SAMPLED_ITEMS: usize = 1024;

impl Pass<'_> {
    pub(super) fn item_loss(&mut self, states: Tensor<2>) -> Result<f64, String> {
        let (objective, network) = (self.objective, self.weights.network);
        let (shape, items, device) = (objective.shape, objective.paths.len(), network.device());
        let sampled = sample(self.random, items, SAMPLED_ITEMS.min(items));
        let missed_by_sample = 1.0 - sampled.len() as f64 / items as f64;
        let mut candidates: Vec<_> = sampled.into_iter().map(|item| item as u32).collect();
        candidates.extend(self.targets.iter().map(|target| target.item));
        candidates.sort_unstable();
        candidates.dedup();
        let columns: HashMap<u32, u32> = candidates.iter().copied().zip(0..).collect();

        // The codes at forks are those that the heads score for this item.
        let (mut codes, mut repeats) = (RowSums::default(), RowSums::default());
        for (column, &item) in candidates.iter().enumerate() {
            let edges = objective.path(item).edges.iter().enumerate();
            let forks = edges.filter(|(_, edge)| edge.fork.is_some() && edge.code != STOP);
            let rows = forks.filter_map(|(level, edge)| shape.code_row(level, edge.column));
            rows.for_each(|row| codes.push(row, column));
        }
        for (row, target) in self.targets.iter().enumerate() {
            for (distance, seen) in target.history.iter().rev().enumerate() {
                if let Some(&column) = columns.get(seen) {
                    repeats.push(distance, row * candidates.len() + column as usize);
                }
            }
        }
        // Popular items are candidates more often, and would otherwise be pushed down for it.
        let targets = self.targets.len();
        let correction = |&item: &u32| {
            let missed = (1.0 - f64::from(objective.shares[item as usize])).powi(targets as i32);
            -(1.0 - missed * missed_by_sample).ln() as f32
        };
        let corrections = candidates.iter().map(correction).collect();
        let corrections = floats(corrections, [1, candidates.len()], &device);

        let own = self.copy(candidates.into_iter().map(Some).collect());
        let logits =
            states.matmul(codes.add_to(own, network.codes.val()).transpose()) + corrections;
        let logits = repeats.add_to_cells(logits, network.item_repeats());

        let shares = softmax(logits.clone().inner(), 1);
        let device = shares.device();
        let wanted = self.targets.iter().map(|target| columns[&target.item]).collect();
        let wanted = ints(wanted, &device).reshape([targets, 1]);
        let right = read(shares.clone().gather(1, wanted.clone()))?;
        let minus_one = floats(vec![-1.0; targets], [targets, 1], &device);
        let gradient = shares.scatter(1, wanted, minus_one, IndexingUpdateOp::Add);
        self.linear_terms.push((logits * Tensor::from_inner(gradient)).sum());
        Ok(right.iter().map(|&share| -f64::from(share + f32::MIN_POSITIVE).ln()).sum())
    }
}
