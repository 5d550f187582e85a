//! Attention over a tree: each row reads its context, and then its own path, where they lie in the
//! cache.
//!
//! A workgroup takes 16 queries that share a key-value head, each being one head of one row, with
//! 16 threads for each. It goes through their keys 64 at a time, and keeps a running softmax. The
//! threads of a query first score 4 keys each, and then each sums its share of the value's elements.

use cubecl::prelude::*;

use super::{
    NONE,
    call::{current_call, row_of},
    matmul::add_products,
    vector_size,
};
use crate::kernel::cube::{
    level::{UNITS, workgroup},
    structs::{Argument, Load, record, scalars},
};

pub const LANES: u32 = 16;
const QUERIES: u32 = UNITS / LANES;
const KEYS_PER_LANE: usize = 4;
const CHUNK: u32 = LANES * KEYS_PER_LANE as u32;
/// Below every score, and yet far from overflowing in a difference.
pub const LOWEST: f32 = -1e30;

scalars! {
    Attention, AttentionLaunch {
        query_heads: u32,
        key_heads: u32,
        dim: u32,
        /// The factor on each score.
        scale: u32,
        reads_context: u32,
        reads_path: u32,
        /// `[2 * reach + 1, query_heads]`: a term in each score, by `key - query` in positions. A
        /// greater distance counts as `reach`.
        bias: u32,
        reach: u32,
    }
}

record! {
    /// One head of one row. It waits in shared memory, since registers would spill.
    Query {
        keys: u32,
        /// How many of those are in its context.
        in_context: u32,
        context_at: u32,
        slot: u32,
        position: u32,
        head: u32,
        /// Its first vector in the queries, and in the output.
        at: u32,
    }
}

const QUERY_WORDS: u32 = size_of::<Query>() as u32 / 4;

impl Attention {
    /// The vectors of a value that each thread sums. Each number is a kernel of its own, so the
    /// rare heads that cannot be read in vectors share one up to 128 elements.
    pub fn shares(&self) -> usize {
        match vector_size(self.dim) {
            1 => self.dim.div_ceil(LANES).next_multiple_of(8) as usize,
            size => (self.dim as usize / size).div_ceil(LANES as usize),
        }
    }

    pub fn workgroups(&self, rows: usize) -> usize {
        let sharing = (self.query_heads / self.key_heads) as usize;
        (rows * sharing).div_ceil(QUERIES as usize) * self.key_heads as usize
    }
}

/// `parents` links each slot on a path to the one before.
#[cube(launch, create_dummy_kernel)]
#[allow(clippy::too_many_arguments, reason = "they are the kernel's buffers")]
pub fn attend<F: Float, N: Size>(
    attention: &Attention,
    plan: &[u32],
    constants: &[f32],
    parents: &[u32],
    queries: &[Vector<f32, N>],
    cache: &[Vector<F, N>],
    output: &mut [Vector<f32, N>],
    #[comptime] shares: usize,
    #[define(F)] _float: ElemType,
) {
    let call = current_call(plan);
    let sharing = attention.query_heads / attention.key_heads;
    let (key_head, tile) = (workgroup() % attention.key_heads, workgroup() / attention.key_heads);
    if tile * QUERIES >= call.rows * sharing {
        terminate!();
    }
    let (own, lane) = (UNIT_POS / LANES, UNIT_POS % LANES);
    let size = N::value();
    let length = attention.dim / comptime![size as u32];
    let mut table = Shared::<[u32]>::new_slice((QUERIES * QUERY_WORDS) as usize);
    let mut slots = Shared::<[u32]>::new_slice((QUERIES * CHUNK) as usize);
    let mut scores = Shared::<[f32]>::new_slice((QUERIES * CHUNK) as usize);
    let mut tops = Shared::<[f32]>::new_slice(UNITS as usize);
    if lane == 0 {
        // A tile at the end has places without a query, and those get no keys.
        let (place, count) = (tile * QUERIES + own, call.rows * sharing);
        let (number, head) =
            (min(place, count - 1) / sharing, key_head * sharing + place % sharing);
        let row = row_of(plan, &call, number);
        let in_context = row.visible * attention.reads_context;
        let at = (own * QUERY_WORDS) as usize;
        table[at] = select(place < count, in_context + row.depth * attention.reads_path, 0u32);
        table[at + 1] = in_context;
        table[at + 2] = row.context_at;
        table[at + 3] = row.slot;
        table[at + 4] = row.position;
        table[at + 5] = head;
        table[at + 6] = (number * attention.query_heads + head) * length;
    }
    sync_cube();
    // Every thread must reach the barriers equally often.
    let mut most_keys = 0u32;
    for other in 0..QUERIES {
        most_keys = max(most_keys, Query::load(&table, other * QUERY_WORDS).keys);
    }

    let mut sums = Array::<Vector<f32, N>>::new(shares);
    #[unroll]
    for share in 0..shares {
        sums[share] = Vector::<f32, N>::new(0.0f32);
    }
    let mut top = LOWEST.runtime();
    let mut total = 0.0f32;

    for first in range_stepped(0u32, most_keys, CHUNK) {
        let mut own_top = top;
        let query = Query::load(&table, own * QUERY_WORDS);
        if first + lane < query.keys {
            let own_at = (own * CHUNK + lane) as usize;
            for turn in 0..KEYS_PER_LANE {
                // Past the last key, that one is scored again.
                let key = min(first + turn as u32 * LANES + lane, query.keys - 1);
                let at = own_at + turn * LANES as usize;
                slots[at] = (slot_of(plan, parents, &query, key) * 2 * attention.key_heads
                    + key_head)
                    * length;
                scores[at] = bias_of(attention, constants, &query, key);
            }
            let mut places = Array::<u32>::new(KEYS_PER_LANE);
            let mut dots = Array::<f32>::new(KEYS_PER_LANE);
            #[unroll]
            for turn in 0..KEYS_PER_LANE {
                places[turn] = slots[own_at + turn * LANES as usize];
                dots[turn] = 0.0f32;
            }
            for i in 0..length {
                let part = queries[(query.at + i) as usize];
                #[unroll]
                for turn in 0..KEYS_PER_LANE {
                    let key = cache[(places[turn] + i) as usize];
                    dots[turn] = add_products::<N>(dots[turn], part, Vector::cast_from(key));
                }
            }
            #[unroll]
            for turn in 0..KEYS_PER_LANE {
                let at = own_at + turn * LANES as usize;
                let score = dots[turn] * f32::reinterpret(attention.scale) + scores[at];
                scores[at] = score;
                own_top = max(own_top, score);
            }
        }
        tops[UNIT_POS as usize] = own_top;
        sync_cube();

        let keys = Query::load(&table, own * QUERY_WORDS).keys;
        if first < keys && lane < length {
            // A slot has its values after the keys of all heads.
            let value_at = attention.key_heads * length;
            let earlier_top = top;
            for other in 0..LANES {
                top = max(top, tops[(own * LANES + other) as usize]);
            }
            let shrink = (earlier_top - top).exp();
            total *= shrink;
            #[unroll]
            for share in 0..shares {
                sums[share] *= Vector::<f32, N>::new(shrink);
            }
            for at in own * CHUNK..own * CHUNK + min(keys - first, CHUNK) {
                let weight = (scores[at as usize] - top).exp();
                total += weight;
                #[unroll]
                for share in 0..shares {
                    let i = min(share as u32 * LANES + lane, length - 1);
                    let value = cache[(slots[at as usize] + value_at + i) as usize];
                    sums[share] += Vector::<f32, N>::new(weight) * Vector::cast_from(value);
                }
            }
        }
        sync_cube();
    }

    let query = Query::load(&table, own * QUERY_WORDS);
    #[unroll]
    for share in 0..shares {
        let i = share as u32 * LANES + lane;
        if query.keys > 0 && i < length {
            output[(query.at + i) as usize] = sums[share] / Vector::<f32, N>::new(total);
        }
    }
}

/// The slot of a query's `key`-th key.
#[cube]
fn slot_of(plan: &[u32], parents: &[u32], query: &Query, key: u32) -> u32 {
    let mut slot = query.slot;
    if key < query.in_context {
        slot = plan[(query.context_at + key) as usize];
    } else {
        for _ in key + 1..query.keys {
            slot = parents[slot as usize];
        }
    }
    slot
}

/// The position's term in that key's score.
#[cube]
fn bias_of(attention: &Attention, constants: &[f32], query: &Query, key: u32) -> f32 {
    let mut term = 0.0f32;
    if attention.bias != NONE {
        let distance =
            min(max(key + attention.reach, query.position) - query.position, 2 * attention.reach);
        term = constants[(attention.bias + distance * attention.query_heads + query.head) as usize];
    }
    term
}
