//! Attention over a tree: each row reads its context, and then its own path, where they lie in the
//! cache.
//!
//! A workgroup takes 16 queries that share a key-value head, each being one head of one row, with
//! 16 threads for each. It goes through their keys 64 at a time, and keeps a running softmax. The
//! threads of a query first score 4 keys each, and then each sums its share of the value's elements.

use cubecl::prelude::*;

use super::{
    NONE,
    call::{Row, current_call, row_of},
    matmul::add_products,
};
use crate::kernel::cube::{
    level::{UNITS, workgroup},
    structs::{Argument, scalars},
};

const LANES: u32 = 16;
const QUERIES: u32 = UNITS / LANES;
const KEYS_PER_LANE: usize = 4;
const CHUNK: u32 = LANES * KEYS_PER_LANE as u32;
/// Below every score, and yet far from overflowing in a difference.
const LOWEST: f32 = -1e30;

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

impl Attention {
    pub fn workgroups(&self, rows: usize) -> usize {
        let sharing = (self.query_heads / self.key_heads) as usize;
        (rows * sharing).div_ceil(QUERIES as usize) * self.key_heads as usize
    }
}

/// A head has `vectors` vectors. `parents` links each slot on a path to the one before.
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
    #[comptime] vectors: usize,
    #[define(F)] _float: ElemType,
) {
    let call = current_call(plan);
    let sharing = attention.query_heads / attention.key_heads;
    let (key_head, tile) = (workgroup() % attention.key_heads, workgroup() / attention.key_heads);
    if tile * QUERIES >= call.rows * sharing {
        terminate!();
    }
    let (own, lane) = (UNIT_POS / LANES, UNIT_POS % LANES);
    let is_query = tile * QUERIES + own < call.rows * sharing;
    let query = min(tile * QUERIES + own, call.rows * sharing - 1);
    let row = row_of(plan, &call, query / sharing);
    let head = key_head * sharing + query % sharing;
    let in_context = row.visible * attention.reads_context;
    let keys = select(is_query, in_context + row.depth * attention.reads_path, 0u32);

    let length = comptime![vectors as u32];
    let query_at = (query / sharing * attention.query_heads + head) * length;
    let (key_at, value_at) = (key_head * length, (attention.key_heads + key_head) * length);
    let slot_length = 2 * attention.key_heads * length;

    let mut counts = Shared::<[u32]>::new_slice(QUERIES as usize);
    let mut slots = Shared::<[u32]>::new_slice((QUERIES * CHUNK) as usize);
    let mut scores = Shared::<[f32]>::new_slice((QUERIES * CHUNK) as usize);
    let mut tops = Shared::<[f32]>::new_slice(UNITS as usize);
    if lane == 0 {
        counts[own as usize] = keys;
    }
    sync_cube();
    // Every thread must reach the barriers equally often.
    let mut most_keys = 0u32;
    for other in 0..QUERIES {
        most_keys = max(most_keys, counts[other as usize]);
    }

    let shares = comptime![vectors.div_ceil(LANES as usize)];
    let mut sums = Array::<Vector<f32, N>>::new(shares);
    #[unroll]
    for share in 0..shares {
        sums[share] = Vector::<f32, N>::new(0.0f32);
    }
    let mut top = LOWEST.runtime();
    let mut total = 0.0f32;

    for first in range_stepped(0u32, most_keys, CHUNK) {
        let mut own_top = top;
        if first + lane < keys {
            let mut places = Array::<u32>::new(KEYS_PER_LANE);
            let mut dots = Array::<f32>::new(KEYS_PER_LANE);
            #[unroll]
            for turn in 0..KEYS_PER_LANE {
                // Past the last key, that one is scored again.
                let key = min(first + turn as u32 * LANES + lane, keys - 1);
                places[turn] = slot_of(plan, parents, &row, in_context, key) * slot_length;
                dots[turn] = 0.0f32;
            }
            for i in 0..length {
                let part = queries[(query_at + i) as usize];
                #[unroll]
                for turn in 0..KEYS_PER_LANE {
                    let key = cache[(places[turn] + key_at + i) as usize];
                    dots[turn] = add_products::<N>(dots[turn], part, Vector::cast_from(key));
                }
            }
            #[unroll]
            for turn in 0..KEYS_PER_LANE {
                let in_chunk = turn as u32 * LANES + lane;
                let mut score = dots[turn] * f32::reinterpret(attention.scale);
                if attention.bias != NONE {
                    let shifted = min(first + in_chunk, keys - 1) + attention.reach;
                    let distance =
                        min(max(shifted, row.position) - row.position, 2 * attention.reach);
                    score += constants
                        [(attention.bias + distance * attention.query_heads + head) as usize];
                }
                slots[(own * CHUNK + in_chunk) as usize] = places[turn];
                scores[(own * CHUNK + in_chunk) as usize] = score;
                own_top = max(own_top, score);
            }
        }
        tops[UNIT_POS as usize] = own_top;
        sync_cube();

        if first < keys && lane < length {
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

    #[unroll]
    for share in 0..shares {
        let i = share as u32 * LANES + lane;
        if is_query && i < length {
            output[(query_at + i) as usize] = sums[share] / Vector::<f32, N>::new(total);
        }
    }
}

/// The slot of a row's `key`-th key, where its first `in_context` keys are those of its context.
#[cube]
fn slot_of(plan: &[u32], parents: &[u32], row: &Row, in_context: u32, key: u32) -> u32 {
    let mut slot = row.slot;
    if key < in_context {
        slot = plan[(row.context_at + key) as usize];
    } else {
        for _ in key + 1..in_context + row.depth {
            slot = parents[slot as usize];
        }
    }
    slot
}
