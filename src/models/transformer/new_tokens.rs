//! Embeddings for tokens that a model has never seen.

use std::ops::Range;

use burn::tensor::Tensor;
use rand::RngExt;

use super::stored::{Parameter, Stored, Values};
use crate::models::{
    dropout::random,
    tensors::{floats, zeros},
};

/// A new row's distance from the mean of the old ones, as a share of theirs. At 0 the model could
/// not tell new tokens apart for thousands of steps, and at 1 a few would drown all other logits.
const SPREAD: f32 = 0.25;

impl Stored {
    /// Gives each of `tokens` a fresh row in the embeddings and the output layer. The vocabulary
    /// grows unless it has spare rows there, which no training has used.
    pub fn add_tokens(&mut self, tokens: Range<usize>, seed: u64) {
        let rows = self.parameters.values().find_map(|it| Some(it.shape[it.token_dim?]));
        let first = if self.new_tokens.is_empty() { tokens.start } else { self.new_tokens.start };
        (self.checksum, self.new_tokens) = (None, first.min(rows.unwrap_or(first))..tokens.end);
        for (name, parameter) in &mut self.parameters {
            if let Some(dim) = parameter.token_dim {
                parameter.add_tokens(dim, tokens.clone(), seed, name);
                self.config["vocab_size"] = parameter.shape[dim].into();
            }
        }
    }
}

impl Parameter {
    fn add_tokens(&mut self, dim: usize, tokens: Range<usize>, seed: u64, name: &str) {
        let (rows, width) = (self.shape[dim], self.shape[dim + 1..].iter().product());
        let table = self.values.flat().reshape([rows, width]);
        if dim > 0 {
            // A bias on the logits, which is not trained. `transformers` gives new tokens 0.
            let zeros = zeros([tokens.end.saturating_sub(rows)], &table.device());
            self.values = Values::Flat(Tensor::cat(vec![table.flatten(0, 1), zeros], 0));
            self.shape[dim] = rows.max(tokens.end);
            return;
        }
        let kept = tokens.start.min(rows);
        let old = table.clone().narrow(0, 0, kept);

        let mut random = random(seed, name, tokens.start);
        let limit = SPREAD * 3f32.sqrt();
        let noise = (0..(tokens.end - kept) * width).map(|_| random.random_range(-limit..limit));
        let noise = floats(noise.collect(), [tokens.end - kept, width], &table.device());
        let new = noise * old.clone().var_bias(0).sqrt() + old.clone().mean_dim(0);

        let mut parts = vec![old, new];
        if tokens.end < rows {
            parts.push(table.narrow(0, tokens.end, rows - tokens.end));
        }
        self.values = Values::Flat(Tensor::cat(parts, 0).flatten(0, 1));
        self.shape[dim] = rows.max(tokens.end);
    }
}
