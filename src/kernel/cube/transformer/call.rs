//! What one call of the model is to do, as the kernels read it from the buffer `plan`.
//!
//! The host uploads a list of calls at once. Each replay of a graph then takes the next.

use cubecl::prelude::*;

use super::NONE;
use crate::kernel::cube::{
    level::UNITS,
    structs::{Load, record},
};

/// The plan begins with the place of the next call, and that of the current one.
pub const HEADER_WORDS: usize = 2;
const NEXT: usize = 0;
pub const CURRENT: usize = 1;

const ROW_WORDS: u32 = size_of::<Row>() as u32 / 4;
const TOKEN: u32 = std::mem::offset_of!(Row, token) as u32 / 4;

record! {
    /// A field that ends in `_at` is a place in the plan.
    Call {
        rows: u32,
        rows_at: u32,
        next_at: u32,
        /// Attention on tensor cores takes the rows in tiles, each within one context. This lists
        /// the first row of each, and then the end of the last.
        tiles: u32,
        tiles_at: u32,
        /// The rows that the output layer takes after this call, and the tokens that it must score.
        outputs: u32,
        first_token: u32,
        end_token: u32,
        /// In a beam search only the device knows each row's token and parent. These are their
        /// places in the search's outbox, or else `NONE`.
        beam_tokens: u32,
        beam_parents: u32,
        /// The rows that those parents number, or `NONE` if no row has an ancestor.
        parent_rows_at: u32,
    }
}

record! {
    /// One token.
    Row {
        token: u32,
        position: u32,
        /// Where its keys and values go in the cache.
        slot: u32,
        /// The slot of the token before it on its path.
        parent: u32,
        /// The tokens on its path, itself included. A row of a prompt has none.
        depth: u32,
        /// The place in the plan of its context's slots, and how many of them it sees.
        context_at: u32,
        visible: u32,
        /// Its row in what the output layer takes, or `NONE`.
        output: u32,
    }
}

#[cube]
pub fn current_call(plan: &[u32]) -> Call {
    Call::load(plan, plan[CURRENT])
}

#[cube]
pub fn row_of(plan: &[u32], call: &Call, row: u32) -> Row {
    Row::load(plan, call.rows_at + row * ROW_WORDS)
}

/// One workgroup moves on to the next call, and links each of its rows to its parent. Reordering
/// beams changes nothing but these links.
#[cube(launch, create_dummy_kernel)]
pub fn begin_call(plan: &mut [u32], outbox: &[u32], parents: &mut [u32]) {
    let place = plan[NEXT];
    let call = Call::load(&*plan, place);
    for number in range_stepped(UNIT_POS, call.rows, UNITS) {
        let row = row_of(&*plan, &call, number);
        let mut parent = row.parent;
        if call.beam_tokens != NONE {
            let token = outbox[(call.beam_tokens + number) as usize];
            plan[(call.rows_at + number * ROW_WORDS + TOKEN) as usize] = token;
        }
        if call.parent_rows_at != NONE {
            let earlier = outbox[(call.beam_parents + number) as usize];
            parent = Row::load(&*plan, call.parent_rows_at + earlier * ROW_WORDS).slot;
        }
        parents[row.slot as usize] = parent;
    }
    // Every thread has read the header by now.
    sync_cube();
    if UNIT_POS == 0 {
        plan[CURRENT] = place;
        plan[NEXT] = call.next_at;
    }
}
