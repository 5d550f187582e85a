//! A transformer in a beam search on a GPU, where the host knows neither tokens nor parents.
//!
//! Every beam gets a row, live or not. The host lays attention out as if no two rows had an ancestor
//! in common, and a table on the GPU says which entries the ancestors really are.

use std::ops::Range;

use burn::tensor::{Int, Tensor};

use super::{CheckpointState, Transformer, cache::Entry, decode::Rows};
use crate::models::tensors::{indices, row_numbers};

/// A pattern with these names the ancestor of row `r` in one of `blocks` by the entry `r` there.
#[derive(Clone, Debug)]
pub(crate) struct Ancestors {
    blocks: Range<usize>,
    /// `[1 + blocks, rows]`, flat: zeros, and then each row's true ancestor in each block.
    table: Tensor<1, Int>,
}

impl Ancestors {
    /// `by_block` has each of `rows` rows' ancestor in the blocks from `first_block` on.
    pub fn new(first_block: usize, by_block: &[Tensor<1, Int>], rows: &Tensor<1, Int>) -> Self {
        let parts = [rows.zeros_like()].into_iter().chain(by_block.iter().cloned());
        let blocks = first_block..first_block + by_block.len();
        Self { blocks, table: Tensor::cat(parts.collect(), 0) }
    }

    /// The true row of each of `entries` in its block.
    pub fn rows_of(&self, entries: &[Entry]) -> Tensor<1, Int> {
        let rows = self.table.dims()[0] / (1 + self.blocks.len());
        let (mut known, mut slots) = (vec![0; entries.len()], vec![0; entries.len()]);
        for (at, &Entry { block, row }) in entries.iter().enumerate() {
            match self.blocks.contains(&block) {
                true => slots[at] = (1 + block - self.blocks.start) * rows + row,
                false => known[at] = row,
            }
        }
        let device = self.table.device();
        self.table.clone().select(0, indices(slots, &device)) + indices(known, &device)
    }
}

/// What the GPU knows of a call's [`Rows`].
pub(crate) struct GpuRows {
    pub tokens: Tensor<1, Int>,
    pub ancestors: Ancestors,
}

impl CheckpointState {
    /// Runs the decoder on every beam of a step, each with its last token and its parent.
    pub(super) fn advance_on_gpu(
        &mut self,
        model: &dyn Transformer,
        tokens: Tensor<1, Int>,
        parents: Tensor<1, Int>,
    ) -> Tensor<2> {
        let count = tokens.dims()[0];
        let padded = row_numbers(0..count, &tokens.device());
        let (tokens, parents) = (tokens.select(0, padded.clone()), parents.select(0, padded));

        for ancestors in &mut self.ancestors {
            *ancestors = ancestors.clone().select(0, parents.clone());
        }
        // The first step after a prompt has only the prompt before it.
        let blocks = self.first_path_block..self.cache.next_block();
        if !blocks.is_empty() {
            self.ancestors.push(parents);
        }

        let (mut rows, beams) = (Rows::default(), count / self.contexts.len());
        for row in 0..count {
            let path: Vec<_> = blocks.clone().map(|block| Entry { block, row }).collect();
            rows.push(&self.cache, row / beams, &self.contexts[row / beams], &path, 0);
        }
        let ancestors = Ancestors::new(blocks.start, &self.ancestors, &tokens);
        rows.on_gpu = Some(GpuRows { tokens, ancestors });
        model.decode(&rows, &mut self.cache)
    }
}
