//! From histories to states: one causal attention layer.

use burn::tensor::{
    Tensor,
    activation::{relu, softmax},
};

use super::{
    network::{Network, Shape},
    path::ItemPath,
};
use crate::models::{
    dropout::Dropout,
    tensors::{MASKED, RowSums, floats, ints},
};

/// The positions whose state is wanted. An empty history has one position, with nothing in it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Positions {
    /// For training. Short histories share a row of the attention, so little is padding.
    All,
    /// For search. Each history has a row of its own, so its neighbours cannot change its rounding.
    Last,
}

/// Histories laid out in rows of `shape.history` cells.
pub(super) struct Cells {
    /// The row of each cell's item, if it has both.
    pub rows: Vec<Option<u32>>,
    codes: RowSums,
    distances: RowSums,
    mask: Vec<f32>,
    wanted: Vec<u32>,
}

impl Cells {
    /// No history may be longer than `shape.history`.
    pub fn new(shape: Shape, histories: &[Vec<&ItemPath>], positions: Positions) -> Self {
        let span = shape.history;
        let (starts, lines) = lay_out(histories, span, positions);
        let (mut rows, mut mask) = (vec![None; lines * span], vec![MASKED; lines * span * span]);
        let (mut codes, mut distances) = (RowSums::default(), RowSums::default());
        let mut wanted = Vec::new();
        for (history, start) in histories.iter().zip(starts) {
            for (path, cell) in history.iter().zip(start..) {
                let edges = path.edges.iter().enumerate();
                let known = edges.filter_map(|(level, edge)| shape.code_row(level, edge.column));
                known.for_each(|row| codes.push(row, cell));
                rows[cell] = path.row;
            }
            let end = start + history.len().max(1);
            for cell in if positions == Positions::All { start } else { end - 1 }..end {
                wanted.push(cell as u32);
                for seen in start..=cell {
                    mask[cell * span + seen % span] = 0.0;
                    distances.push(cell - seen, cell * span + seen % span);
                }
            }
        }
        Self { rows, codes, distances, mask, wanted }
    }
}

impl Network {
    /// `[positions, width]`, history by history. `own` has the embedding of each cell's item.
    pub(super) fn encode(
        &self,
        shape: Shape,
        Cells { codes, distances, mask, wanted, .. }: Cells,
        own: Tensor<2>,
        dropout: &mut Dropout,
    ) -> Tensor<2> {
        let ([cells, width], span, device) = (own.dims(), shape.history, self.device());
        let rows = cells / span;
        let embedded = codes.add_to(own, self.codes.val());
        let inputs = dropout.apply(normalize(embedded));
        let by_row = |values: Tensor<2>| values.reshape([rows, span, width]);
        let queries = by_row(self.attention_query.forward(inputs.clone()));
        let bias = floats(mask, [rows, span, span], &device);
        let scores = queries.matmul(by_row(inputs.clone()).swap_dims(1, 2)) / (width as f32).sqrt()
            + distances.add_to_cells(bias, self.distances());
        let attended = softmax(scores, 2).matmul(by_row(inputs.clone())).reshape([cells, width]);

        let wanted = ints(wanted, &device);
        let attended = self.attention_output.forward(attended.select(0, wanted.clone()));
        let states = inputs.select(0, wanted) + dropout.apply(attended);
        let hidden = relu(self.expand.forward(normalize(states.clone())));
        normalize(states + dropout.apply(self.contract.forward(hidden))) * self.gain.val()
    }
}

/// Each history's first cell in rows of `span` cells, and the number of rows.
fn lay_out(histories: &[Vec<&ItemPath>], span: usize, positions: Positions) -> (Vec<usize>, usize) {
    let mut used: Vec<usize> = Vec::new();
    let place = |history: &Vec<&ItemPath>| {
        let length = if positions == Positions::All { history.len().max(1) } else { span };
        let row = used.iter().position(|used| used + length <= span).unwrap_or_else(|| {
            used.push(0);
            used.len() - 1
        });
        used[row] += length;
        row * span + used[row] - length
    };
    (histories.iter().map(place).collect(), used.len())
}

/// Scales each row to a root mean square of 1.
fn normalize(rows: Tensor<2>) -> Tensor<2> {
    let scale = ((rows.clone() * rows.clone()).mean_dim(1) + 1e-6).sqrt().recip();
    rows * scale
}
