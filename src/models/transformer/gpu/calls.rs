//! The calls of the model that the host plans, and uploads at once.

use std::{collections::HashMap, ops::Range};

use super::{cache::Slots, program::Part};
use crate::{
    kernel::cube::transformer::{Call, HEADER_WORDS, NONE, Row},
    models::transformer::{
        cache::{Cache, Context},
        prefix_cache::Prompt,
    },
};

pub(super) struct Calls {
    /// The plan so far: its header, and then contexts and rows.
    words: Vec<u32>,
    list: Vec<(Part, Call)>,
    /// The place of each query's context.
    contexts: HashMap<usize, u32>,
    /// One more than the highest position of a row.
    pub positions: usize,
    pub computed: Option<Computed>,
}

/// The prompts that the first calls compute. The prefix cache may have them only once those have run.
pub(super) struct Computed {
    pub prompts: Vec<Prompt>,
    pub contexts: Vec<Context>,
    pub cache: Cache<Slots>,
}

impl Calls {
    pub fn new() -> Self {
        let words = vec![0; HEADER_WORDS];
        Self { words, list: Vec::new(), contexts: HashMap::new(), positions: 0, computed: None }
    }

    /// The place of a query's context, which has these `slots`. It is uploaded once, for all its rows.
    pub fn context(&mut self, query: usize, slots: &[u32]) -> u32 {
        *self.contexts.entry(query).or_insert_with(|| {
            self.words.extend(slots);
            (self.words.len() - slots.len()) as u32
        })
    }

    pub fn push(&mut self, part: Part, rows: &[Row]) -> &mut Call {
        let call = Call {
            rows: rows.len() as u32,
            rows_at: self.words.len() as u32,
            beam_tokens: NONE,
            beam_parents: NONE,
            parent_rows_at: NONE,
            ..Call::default()
        };
        self.words.extend(bytemuck::cast_slice(rows));
        self.positions =
            rows.iter().map(|row| row.position as usize + 1).fold(self.positions, usize::max);
        self.list.push((part, call));
        self.last()
    }

    /// Makes the last call end with the output layer, for so many `outputs` and these `tokens`.
    pub fn score(&mut self, outputs: usize, tokens: Range<u32>) {
        let call = self.last();
        (call.outputs, call.first_token, call.end_token) =
            (outputs as u32, tokens.start, tokens.end);
    }

    pub fn last(&mut self) -> &mut Call {
        &mut self.list.last_mut().expect("there is a call").1
    }

    /// The words of the plan. The last call leads to itself, so it may be run again.
    pub fn finish(self) -> (Vec<u32>, Vec<(Part, Call)>) {
        let Self { mut words, list, .. } = self;
        words[0] = words.len() as u32;
        for (at, &(_, call)) in list.iter().enumerate() {
            let step = if at + 1 < list.len() { size_of::<Call>() / 4 } else { 0 };
            let next_at = (words.len() + step) as u32;
            words.extend(bytemuck::cast_slice(&[Call { next_at, ..call }]));
        }
        (words, list)
    }
}
