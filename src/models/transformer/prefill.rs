//! The prompts of a decoder-only model: each token that several start with is computed once.

use std::sync::{Mutex, MutexGuard};

use burn::tensor::Tensor;

use super::{
    CheckpointState,
    cache::{Cache, Context, Span},
    pattern::{Group, Pattern},
    starts::{self, Starts, common_start},
};
use crate::{lock::lock, models::tensors::take_rows};

/// The rows of a call. More would take more memory, and be no faster.
const MAX_ROWS: usize = 512;
/// With fewer, a call would wait for its weights to arrive from memory.
const MIN_ROWS: usize = 64;

/// One model call over pieces of prompts.
#[derive(Default)]
pub(crate) struct Call {
    pub tokens: Vec<u32>,
    pub pattern: Pattern,
    /// The rows that end a prompt. Only their output is needed.
    pub last_rows: Vec<usize>,
}

pub(crate) struct Prefill {
    starts: Mutex<Starts>,
    max_bytes: usize,
    pub rows_per_call: usize,
}

impl Prefill {
    pub fn new(entry_bytes: usize) -> Self {
        // Blocks are kept whole, so a large model gets small ones.
        let rows_per_call = (starts::MAX_BYTES / 4 / entry_bytes).clamp(MIN_ROWS, MAX_ROWS);
        Self { starts: Mutex::default(), max_bytes: starts::MAX_BYTES, rows_per_call }
    }

    /// `forward` must add the call's block to the cache, and give the output of its last rows if
    /// it has any.
    pub fn run(
        &self,
        prompts: &[&[u32]],
        mut forward: impl FnMut(&Call, &mut Cache) -> Option<Tensor<2>>,
    ) -> CheckpointState {
        let mut cache = Cache::default();
        let (calls, contexts) = self.plan(prompts, &mut cache);
        // A GPU pads each output, so `places` has the rows that count.
        let (mut outputs, mut places, mut rows) = (Vec::new(), Vec::new(), 0);
        for call in &calls {
            if let Some(output) = forward(call, &mut cache) {
                places.extend(rows..rows + call.last_rows.len());
                rows += output.dims()[0];
                outputs.push(output);
            }
        }
        self.starts().keep(prompts, &contexts, &cache, self.max_bytes);
        CheckpointState::after_prompts(cache, contexts, take_rows(Tensor::cat(outputs, 0), places))
    }

    /// The calls to make, and where each prompt's entries will then be.
    fn plan(&self, prompts: &[&[u32]], cache: &mut Cache) -> (Vec<Call>, Vec<Context>) {
        // Kept blocks get their numbers first, so that those of the new blocks are known.
        let mut origins = Vec::new();
        for (at, prompt) in prompts.iter().enumerate() {
            // The last token is always computed, since the cache does not hold its output.
            let start = &prompt[..prompt.len() - 1];
            let earlier = (0..at).map(|other| (common_start(prompts[other], start), other));
            let (length, other) = earlier.max().unwrap_or_default();
            origins.push(match self.starts().find(start, length, cache) {
                Some(context) => Origin::Kept(context),
                None if length > 0 => Origin::Batch { other, length },
                None => Origin::Kept(Context::default()),
            });
        }

        let (mut calls, mut contexts) = (Vec::<Call>::new(), Vec::<Context>::new());
        for (prompt, origin) in prompts.iter().zip(origins) {
            let mut context = match origin {
                Origin::Kept(context) => context,
                Origin::Batch { other, length } => contexts[other].start(length),
            };
            while context.len() < prompt.len() {
                if calls.last().is_none_or(|call| call.tokens.len() == self.rows_per_call) {
                    calls.push(Call::default());
                }
                let at = calls.len() - 1;
                let room = self.rows_per_call - calls[at].tokens.len();
                calls[at].add(prompt, room, &mut context, cache.next_block() + at);
            }
            contexts.push(context);
        }
        (calls, contexts)
    }

    fn starts(&self) -> MutexGuard<'_, Starts> {
        lock(&self.starts)
    }
}

/// Where the longest known start of a prompt is.
enum Origin {
    Kept(Context),
    /// In an earlier prompt of this search.
    Batch {
        other: usize,
        length: usize,
    },
}

impl Call {
    /// Takes up to `room` of the tokens of `prompt` that `context` lacks, and adds them to that.
    fn add(&mut self, prompt: &[u32], room: usize, context: &mut Context, block: usize) {
        let positions = context.len()..prompt.len().min(context.len() + room);
        let rows = self.tokens.len()..self.tokens.len() + positions.len();
        if positions.end == prompt.len() {
            self.last_rows.push(rows.end - 1);
        }
        context.spans.push(Span { block, rows: rows.clone() });
        self.tokens.extend(&prompt[positions.clone()]);
        self.pattern.positions.extend(positions);
        self.pattern.groups.push(Group { rows, context: context.clone() });
        self.pattern.is_causal = true;
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::{
        Backend,
        models::{
            tensors::{floats, zeros},
            transformer::cache::{Block, KeyValues},
        },
    };

    /// Each entry takes 8 bytes.
    fn prefill(max_bytes: usize) -> Prefill {
        Prefill { starts: Mutex::default(), max_bytes, rows_per_call: 4 }
    }

    /// Runs a model whose keys are tokens and whose values are positions, checks that each
    /// prompt's context spells it, and gives the number of rows computed.
    fn rows_computed(prefill: &Prefill, prompts: &[&[u32]]) -> usize {
        let (device, mut rows) = (Backend::default().device().unwrap(), 0);
        let state = prefill.run(prompts, |call, cache| {
            let column = |values: Vec<f32>| floats(values, [call.tokens.len(), 1], &device);
            let keys = column(call.tokens.iter().map(|&token| token as f32).collect());
            let values = column(call.pattern.positions.iter().map(|&at| at as f32).collect());
            cache.push(Block { layers: vec![KeyValues { keys, values }] });
            rows += call.tokens.len();
            (!call.last_rows.is_empty()).then(|| zeros([call.last_rows.len(), 1], &device))
        });
        for (prompt, context) in prompts.iter().zip(&state.contexts) {
            assert_eq!(context.len(), prompt.len());
            for (position, entry) in context.entries().enumerate() {
                let KeyValues { keys, values } = state.cache.block(entry.block).layers[0].clone();
                let cell = |x: Tensor<2>| x.try_into_vec_as::<f32>().unwrap()[entry.row];
                assert_eq!([cell(keys), cell(values)], [prompt[position] as f32, position as f32]);
            }
        }
        rows
    }

    #[test]
    fn a_shared_start_is_computed_once_in_a_search_and_not_again_in_the_next() {
        let prefill = prefill(1000);
        let [a, b]: [&[u32]; 2] = [&[1, 2, 3, 4, 5, 6], &[1, 2, 3, 4, 5, 7, 8]];
        assert_eq!(rows_computed(&prefill, &[a, b, a, &[9]]), 6 + 2 + 1 + 1);
        assert_eq!(rows_computed(&prefill, &[&[1, 2, 3, 4, 5, 7, 0]]), 1);
    }

    #[test]
    fn what_is_kept_stays_within_its_bound_and_the_oldest_goes_first() {
        let (prefill, long) = (prefill(8 * 8), Vec::from_iter(0..20));
        assert_eq!(rows_computed(&prefill, &[&long]), 20);
        assert_eq!(rows_computed(&prefill, &[&long]), 20 - 8);
        assert_eq!(rows_computed(&prefill, &[&[7; 4]]), 4);
        assert_eq!(rows_computed(&prefill, &[&long]), 20 - 4);
    }

    #[test]
    fn random_prompts_find_their_own_entries() {
        let (prefill, mut rng) = (prefill(200), StdRng::seed_from_u64(1));
        for _ in 0..40 {
            let mut prompts = vec![Vec::new(); rng.random_range(1..5)];
            for prompt in &mut prompts {
                prompt.resize_with(rng.random_range(1..10), || rng.random_range(0..2));
            }
            let prompts: Vec<_> = prompts.iter().map(Vec::as_slice).collect();
            assert!(rows_computed(&prefill, &prompts) >= prompts.len());
        }
    }
}
