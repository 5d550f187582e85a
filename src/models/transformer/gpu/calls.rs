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
    /// The most rows in a tile, if attention needs tiles.
    tile_rows: Option<usize>,
}

/// The prompts that the first calls compute. The prefix cache may have them only once those have run.
pub(super) struct Computed {
    pub prompts: Vec<Prompt>,
    pub contexts: Vec<Context>,
    pub cache: Cache<Slots>,
}

impl Calls {
    pub fn new(tile_rows: Option<usize>) -> Self {
        let (words, list, contexts) = (vec![0; HEADER_WORDS], Vec::new(), HashMap::new());
        Self { words, list, contexts, positions: 0, computed: None, tile_rows }
    }

    /// The place of a query's context, which has these `slots`. It is uploaded once, for all its rows.
    pub fn context(&mut self, query: usize, slots: &[u32]) -> u32 {
        *self.contexts.entry(query).or_insert_with(|| {
            self.words.extend(slots);
            (self.words.len() - slots.len()) as u32
        })
    }

    pub fn push(&mut self, part: Part, rows: &[Row]) -> &mut Call {
        let mut call = Call {
            rows: rows.len() as u32,
            rows_at: self.words.len() as u32,
            beam_tokens: NONE,
            beam_parents: NONE,
            parent_rows_at: NONE,
            ..Call::default()
        };
        self.words.extend(bytemuck::cast_slice(rows));
        if let Some(most) = self.tile_rows {
            let starts = tile_starts(rows, most);
            (call.tiles, call.tiles_at) = (starts.len() as u32, self.words.len() as u32);
            self.words.extend(starts.into_iter().chain([call.rows]));
        }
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

/// A tile has up to `most` rows of one context, and none sees less of it than the row before.
fn tile_starts(rows: &[Row], most: usize) -> Vec<u32> {
    let (mut starts, mut first) = (Vec::new(), 0);
    for run in rows.chunk_by(|a, b| a.context_at == b.context_at && a.visible <= b.visible) {
        starts.extend((first..first + run.len() as u32).step_by(most));
        first += run.len() as u32;
    }
    starts
}

#[test]
fn a_tile_ends_when_it_is_full_or_its_context_changes() {
    let rows = [(2, 1), (2, 2), (2, 3), (2, 4), (9, 4), (9, 4), (9, 3), (2, 4)]
        .map(|(context_at, visible)| Row { context_at, visible, ..Row::default() });
    assert_eq!(tile_starts(&rows, 3), [0, 3, 4, 6, 7]);
    assert!(tile_starts(&[], 3).is_empty());
}
