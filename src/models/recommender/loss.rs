//! What training minimises.

use std::collections::HashMap;

use burn::tensor::{
    IndexingUpdateOp, Tensor,
    activation::{relu, softmax},
};
use rand::seq::index::sample;

use super::{
    encoder::Positions,
    network::{Network, Shape},
    path::{Below, ItemPath},
};
use crate::{
    Index,
    models::{
        dropout::{Dropout, Random},
        tensors::{RowSums, floats, ints},
    },
};

/// How many items, besides the batch's targets, the loss over items compares with.
const SAMPLED_ITEMS: usize = 1024;

/// The catalogue as the loss reads it.
pub(crate) struct Objective {
    shape: Shape,
    index: Index,
    paths: Vec<ItemPath>,
    below: Below,
    /// Each item's share of the targets.
    shares: Vec<f32>,
}

/// Means over a batch's targets, each `[1]`.
pub(crate) struct Losses {
    /// The cross-entropy of the ID over allowed tokens: minus the score that a search gives it.
    pub id: Tensor<1>,
    /// The cross-entropy of the item among sampled ones, which shapes the item embeddings.
    pub item: Tensor<1>,
}

/// An item to predict, and the ones before it, oldest first.
struct Target<'a> {
    item: u32,
    history: &'a [u32],
}

impl Objective {
    /// `counts` has each item's number of interactions.
    pub fn new(shape: Shape, index: &Index, counts: &[u32]) -> Self {
        let path = |item| ItemPath::of_item(index, item, Some(item));
        let paths: Vec<_> = (0..shape.items as u32).map(path).collect();
        let total = counts.iter().map(|&count| f64::from(count)).sum::<f64>().max(1.0);
        let shares = counts.iter().map(|&count| (f64::from(count) / total) as f32).collect();
        Self {
            shape,
            index: index.clone(),
            below: Below::new(paths.iter().cloned()),
            paths,
            shares,
        }
    }

    /// A window has up to `history + 1` items, and each but the first is a target. An item that is
    /// alone in its window is the target of an empty history.
    pub fn losses(
        &self,
        network: &Network,
        windows: &[&[u32]],
        dropout: &mut Dropout,
        random: &mut Random,
    ) -> Losses {
        let (mut histories, mut targets) = (Vec::new(), Vec::new());
        for window in windows {
            let last = window.len() - 1;
            histories.push(window[..last].iter().map(|&item| self.path(item)).collect());
            let target = |at| Target { item: window[at], history: &window[..at] };
            targets.extend((last.min(1)..=last).map(target));
        }
        let states = network.encode(self.shape, &histories, Positions::All, dropout);

        let levels = (0..self.shape.levels)
            .filter_map(|level| self.level_loss(network, level, &states, &targets, dropout));
        let id = levels.fold(floats(vec![0.0], [1], &network.device()), |sum, loss| sum + loss);
        let item = self.item_loss(network, states, &targets, random);
        Losses { id: id / targets.len() as f32, item: item / targets.len() as f32 }
    }

    /// Only the targets that have a choice at this level take part.
    fn level_loss(
        &self,
        network: &Network,
        level: usize,
        states: &Tensor<2>,
        targets: &[Target],
        dropout: &mut Dropout,
    ) -> Option<Tensor<1>> {
        let (shape, head) = (self.shape, &network.heads[level]);
        let choice = |(at, target): (usize, &Target)| {
            Some((self.path(target.item).fork(level)?.parent, at as u32))
        };
        let mut choices: Vec<_> = targets.iter().enumerate().filter_map(choice).collect();
        if choices.is_empty() {
            return None;
        }
        choices.sort_unstable();

        let (mut prefixes, mut repeats) = (RowSums::default(), RowSums::default());
        let mut codes = Vec::with_capacity(choices.len());
        for (row, &(parent, at)) in choices.iter().enumerate() {
            let target = &targets[at as usize];
            let edges = &self.path(target.item).edges;
            codes.push(edges[level].code);
            let prefix = (0..level).filter_map(|above| shape.code_row(above, edges[above].code));
            prefix.for_each(|code| prefixes.push(code, row));
            for (distance, &seen) in target.history.iter().rev().enumerate() {
                let seen = self.path(seen);
                if let Some(fork) = seen.fork(level).filter(|fork| fork.parent == parent) {
                    let cell = row * shape.vocab + seen.edges[level].code as usize;
                    repeats.push(fork.repeat_row(distance), cell);
                }
            }
        }

        let (parents, rows): (Vec<_>, Vec<_>) = choices.into_iter().unzip();
        let states = states.clone().select(0, ints(rows, &network.device()));
        let hidden = prefixes.add_to(head.hidden.forward(states.clone()), network.prefixes.val());
        let tree = (self.index.transitions(), &self.below);
        let logits = head.output.forward(dropout.apply(relu(hidden)))
            + network.code_scores(shape, level, states.clone())
            + network.sibling_scores(shape, tree, states, &parents);
        Some(cross_entropy(repeats.add_to_cells(logits, head.repeats()), codes))
    }

    fn item_loss(
        &self,
        network: &Network,
        states: Tensor<2>,
        targets: &[Target],
        random: &mut Random,
    ) -> Tensor<1> {
        let (shape, device) = (self.shape, network.device());
        let sampled = sample(random, shape.items, SAMPLED_ITEMS.min(shape.items));
        let missed_by_sample = 1.0 - sampled.len() as f64 / shape.items as f64;
        let mut candidates: Vec<_> = sampled.into_iter().map(|item| item as u32).collect();
        candidates.extend(targets.iter().map(|target| target.item));
        candidates.sort_unstable();
        candidates.dedup();
        let columns: HashMap<u32, u32> = candidates.iter().copied().zip(0..).collect();

        // The codes at forks are those that the heads score for this item.
        let (mut codes, mut repeats) = (RowSums::default(), RowSums::default());
        for (column, &item) in candidates.iter().enumerate() {
            let forks = self.path(item).edges.iter().enumerate().filter(|at| at.1.fork.is_some());
            let rows = forks.filter_map(|(level, edge)| shape.code_row(level, edge.code));
            rows.for_each(|row| codes.push(row, column));
        }
        for (row, target) in targets.iter().enumerate() {
            for (distance, seen) in target.history.iter().rev().enumerate() {
                if let Some(&column) = columns.get(seen) {
                    repeats.push(distance, row * candidates.len() + column as usize);
                }
            }
        }
        // Popular items are candidates more often, and would otherwise be pushed down for it.
        let correction = |&item: &u32| {
            let missed = (1.0 - f64::from(self.shares[item as usize])).powi(targets.len() as i32);
            -(1.0 - missed * missed_by_sample).ln() as f32
        };
        let corrections = candidates.iter().map(correction).collect();
        let corrections = floats(corrections, [1, candidates.len()], &device);

        let own = network.items.val().select(0, ints(candidates, &device));
        let logits =
            states.matmul(codes.add_to(own, network.codes.val()).transpose()) + corrections;
        let wanted = targets.iter().map(|target| columns[&target.item]).collect();
        cross_entropy(repeats.add_to_cells(logits, network.item_repeats()), wanted)
    }

    fn path(&self, item: u32) -> &ItemPath {
        &self.paths[item as usize]
    }
}

/// The sum over the rows of `logits` (`[rows, columns]`) of the cross-entropy of a column.
///
/// The gradient is the softmax less 1 at the target. Taking it from one fused softmax outside the
/// graph saves most of the passes that differentiating a log-softmax makes over the logits.
fn cross_entropy(logits: Tensor<2>, columns: Vec<u32>) -> Tensor<1> {
    let (rows, plain) = (columns.len(), logits.clone().inner());
    let device = plain.device();
    let columns = ints(columns, &device).reshape([rows, 1]);
    let shares = softmax(plain, 1);
    let value = -shares.clone().gather(1, columns.clone()).clamp_min(f32::MIN_POSITIVE).log().sum();
    let minus_one = floats(vec![-1.0; rows], [rows, 1], &device);
    let gradient = shares.scatter(1, columns, minus_one, IndexingUpdateOp::Add);
    let linear = (logits * Tensor::from_inner(gradient)).sum();
    linear.clone() - linear.detach() + Tensor::from_inner(value)
}
