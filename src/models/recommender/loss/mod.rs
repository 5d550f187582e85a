//! What training minimises: the cross-entropy of an item's ID, and that of the item itself.

mod id;
mod item;

use burn::tensor::{Gradients, Tensor};
use rayon::prelude::*;

use super::{
    branches::Branches,
    columns::Columns,
    encoder::{Cells, Positions},
    network::{Network, Shape},
    path::{ItemPath, Trie},
    vectors::Vectors,
};
use crate::{
    Index,
    models::{
        dropout::{Dropout, Random},
        tensors::floats,
    },
};

/// The log's items as the loss reads them. Here an item is its row.
pub(crate) struct Objective {
    shape: Shape,
    trie: Trie,
    paths: Vec<ItemPath>,
    pub branches: Branches,
    /// For each item, the branches that it lies below.
    pub above: Vec<Vec<u32>>,
    /// Each item's share of the targets.
    shares: Vec<f32>,
}

/// The weights that a loss reads.
#[derive(Clone, Copy)]
pub(crate) struct Weights<'a> {
    pub network: &'a Network,
    pub embeddings: &'a Vectors,
    /// For each branch.
    pub sums: &'a Vectors,
}

/// Sums over some targets.
pub(crate) struct Losses {
    /// The cross-entropy of the ID over allowed tokens: minus the log-probability that it is given.
    pub id: f64,
    /// The cross-entropy of the item among sampled ones, which shapes the item embeddings.
    pub item: f64,
    pub targets: usize,
    /// The gradients of both losses for the network.
    pub gradients: Gradients,
    /// The gradients of both losses for the item embeddings.
    pub rows: Vec<RowGradients>,
}

/// The gradient of an item's embedding is the sum of its parts.
pub(crate) struct RowGradients {
    pub vectors: Vectors,
    pub parts: Vec<Part>,
}

/// `factor` times one of the `vectors`.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub row: u32,
    pub vector: u32,
    pub factor: f32,
}

/// An item to predict, and the ones before it, oldest first.
struct Target<'a> {
    item: u32,
    history: &'a [u32],
}

/// A loss under way.
///
/// The gradient of a cross-entropy is the softmax less 1 at the target. It is computed outside the
/// graph, which saves most passes over the logits, and comes in as a term that is linear in them.
struct Pass<'a> {
    objective: &'a Objective,
    weights: Weights<'a>,
    targets: Vec<Target<'a>>,
    dropout: &'a mut Dropout,
    random: &'a mut Random,
    /// Their sum has the gradient of the losses.
    linear_terms: Vec<Tensor<1>>,
    /// Embeddings that were copied to the device, with their rows.
    copies: Vec<(Tensor<2>, Vec<Option<u32>>)>,
}

impl Objective {
    /// `items` has each row's number in `index`, and `counts` how often it is a target.
    pub fn new(
        shape: Shape,
        index: &Index,
        columns: Columns,
        items: &[u32],
        counts: &[u32],
    ) -> Self {
        let trie = Trie { index: index.clone(), columns, scores_stops: true };
        let path = |(row, &item): (usize, &u32)| trie.path(item, Some(row as u32));
        let paths: Vec<_> = items.par_iter().enumerate().map(path).collect();
        let total = counts.iter().map(|&count| f64::from(count)).sum::<f64>().max(1.0);
        let shares = counts.iter().map(|&count| (f64::from(count) / total) as f32).collect();
        let branches = Branches::new(&paths);
        let above =
            |place: Option<u32>| place.into_iter().flat_map(|it| branches.above(it)).collect();
        let above = branches.places(items.len()).into_iter().map(above).collect();
        Self { shape, trie, paths, branches, above, shares }
    }

    /// A window has up to `history + 1` items, and each but the first is a target. An item that is
    /// alone in its window is the target of an empty history.
    pub fn losses(
        &self,
        weights: Weights,
        windows: &[&[u32]],
        dropout: &mut Dropout,
        random: &mut Random,
    ) -> Result<Losses, String> {
        let (mut histories, mut targets) = (Vec::new(), Vec::new());
        for window in windows {
            let last = window.len() - 1;
            histories.push(window[..last].iter().map(|&item| self.path(item)).collect());
            let target = |at| Target { item: window[at], history: &window[..at] };
            targets.extend((last.min(1)..=last).map(target));
        }
        let (linear_terms, copies) = (Vec::new(), Vec::new());
        let mut pass =
            Pass { objective: self, weights, targets, dropout, random, linear_terms, copies };
        let cells = Cells::new(self.shape, &histories, Positions::All);
        let own = pass.copy(cells.rows.clone());
        let states = weights.network.encode(self.shape, cells, own, pass.dropout);

        let (width, targets) = (self.shape.width, pass.targets.len());
        let (id, through_sums) = pass.id_loss(&states)?;
        let item = pass.item_loss(states)?;

        let mut gradients = Tensor::cat(pass.linear_terms, 0).sum().backward();
        let mut rows = vec![through_sums];
        for (copy, items) in pass.copies {
            let Some(gradient) = copy.grad_remove(&mut gradients) else { continue };
            let part =
                |(row, vector): (Option<u32>, u32)| Some(Part { row: row?, vector, factor: 1.0 });
            let parts = items.into_iter().zip(0..).filter_map(part).collect();
            rows.push(RowGradients { vectors: Vectors { width, values: read(gradient)? }, parts });
        }
        Ok(Losses { id, item, targets, gradients, rows })
    }

    fn path(&self, item: u32) -> &ItemPath {
        &self.paths[item as usize]
    }
}

impl Pass<'_> {
    /// The embeddings of `rows` as a tensor that gets a gradient.
    fn copy(&mut self, rows: Vec<Option<u32>>) -> Tensor<2> {
        let device = self.weights.network.device();
        let copy = self.weights.embeddings.gather(&rows).into_tensor(&device).require_grad();
        self.copies.push((copy.clone(), rows));
        copy
    }

    fn add_linear(&mut self, values: Tensor<2>, gradient: Vec<f32>) {
        let gradient = floats(gradient, values.dims(), &values.device());
        self.linear_terms.push((values * gradient).sum());
    }
}

fn read(values: Tensor<2>) -> Result<Vec<f32>, String> {
    values.without_autodiff().try_into_vec_as().map_err(|error| error.to_string())
}
