//! The item term in training: each state times the embeddings below each child of its node.
//!
//! A copy of the children for every state would be most of a step's work. So states of the same
//! node are put in one tile with a few other nodes, and each tile is one small matrix product.

use burn::tensor::Tensor;

use super::{
    network::{Network, Shape},
    path::Below,
};
use crate::{
    index::TransitionMatrix,
    models::tensors::{MASKED, RowSums, floats, ints},
};

const TILE_ROWS: usize = 32;

impl Network {
    /// `[rows, vocab]`, with [`MASKED`] for every code that is no child. `states` is
    /// `[rows, width]`, and `parents` holds each row's node, sorted.
    pub(super) fn sibling_scores(
        &self,
        shape: Shape,
        (trie, below): (&TransitionMatrix, &Below),
        states: Tensor<2>,
        parents: &[u32],
    ) -> Tensor<2> {
        let (rows, vocab, device) = (parents.len(), shape.vocab, self.device());
        let runs = || parents.chunk_by(|a, b| a == b);
        let widest = runs().map(|run| trie.degree(run[0])).max().unwrap_or(0);
        let (height, breadth) = match runs().count() {
            1 => (rows, widest),
            _ => (TILE_ROWS, 2 * widest.max(TILE_ROWS)),
        };

        // Both count over all tiles so far.
        let (mut tile_rows, mut next_column) = (Vec::<u32>::new(), 0);
        let (mut members, mut places) = (RowSums::default(), Vec::with_capacity(rows));
        let (mut columns, mut scales) = (Vec::new(), Vec::new());
        for run in runs() {
            let children: Vec<_> = trie.children(run[0]).collect();
            let mut left = run.len();
            while left > 0 {
                if next_column + children.len() > (tile_rows.len() / height + 1) * breadth {
                    tile_rows.resize((tile_rows.len() / height + 1) * height, 0);
                }
                next_column = next_column.max(tile_rows.len() / height * breadth);

                let (mut column, mut scale) = (vec![0; vocab], vec![0.0; vocab]);
                let first = children[0].1;
                for group in below.groups(first..first + children.len() as u32) {
                    let child = (group.node() - first) as usize;
                    group.rows().for_each(|row| members.push(row, next_column + child));
                    column[children[child].0 as usize] = ((next_column + child) % breadth) as u32;
                    scale[children[child].0 as usize] = group.scale();
                }
                next_column += children.len();

                let taken = left.min(height - tile_rows.len() % height);
                for _ in 0..taken {
                    places.push(tile_rows.len() as u32);
                    tile_rows.push(places.len() as u32 - 1);
                    columns.extend_from_slice(&column);
                    scales.extend_from_slice(&scale);
                }
                left -= taken;
            }
        }
        let tiles = tile_rows.len().div_ceil(height);
        tile_rows.resize(tiles * height, 0);
        let mask = scales.iter().map(|&scale| if scale > 0.0 { 0.0 } else { MASKED }).collect();

        let sums = members.sum(self.items.val(), tiles * breadth);
        let states = states.select(0, ints(tile_rows, &device));
        // In this order the larger operand's gradient needs no transposing.
        let scores = (sums.reshape([tiles, breadth, shape.width]))
            .matmul(states.reshape([tiles, height, shape.width]).swap_dims(1, 2));
        let scores = (scores.swap_dims(1, 2).reshape([tiles * height, breadth]))
            .select(0, ints(places, &device))
            .gather(1, ints(columns, &device).reshape([rows, vocab]));
        scores * floats(scales, [rows, vocab], &device) + floats(mask, [rows, vocab], &device)
    }
}
