//! Attention within packed sequences. No score is stored: the backward pass computes each again.
//!
//! All three kernels have one shape. A workgroup takes 16 owners, each being one head of one row,
//! with 16 threads for each. An owner goes through its partners 16 at a time. First each thread
//! scores one partner, and then each sums its share of the elements over all 16. The owners are
//! queries and the partners keys, except in the pass back to the keys.
//!
//! `spans` has two words for each query row: its first key, and their number. From `of_keys` on it
//! has the same for each key row's queries, and from `buckets` on the bias's bucket of each distance.
//! `statistics` has two floats for each query: its log-sum-exp, and its output times that one's
//! gradient.

use cubecl::prelude::*;

use super::elementwise::{Dropping, kept};
use crate::kernel::{
    cube::{
        level::{UNITS, workgroup},
        structs::{Argument, scalars},
        transformer::{LANES, LOWEST, add_products, vector_size},
    },
    dropout::KEYS_PER_QUERY,
};

const OWNERS: u32 = UNITS / LANES;

scalars! {
    Attending, AttendingLaunch {
        query_rows: u32,
        key_rows: u32,
        query_heads: u32,
        key_heads: u32,
        dim: u32,
        scale: u32,
        of_keys: u32,
        buckets: u32,
        /// The greatest distance that has a bucket of its own.
        reach: u32,
        /// The size of the bias, which is `[buckets, query_heads]`. It is 0 without one.
        biases: u32,
        trains_bias: u32,
        mask: Dropping,
    }
}

impl Attending {
    /// The vectors of a head that each thread sums.
    pub fn shares(&self) -> usize {
        (self.dim as usize / vector_size(self.dim)).div_ceil(LANES as usize)
    }

    pub fn workgroups(owners: usize) -> usize {
        owners.div_ceil(OWNERS as usize)
    }
}

/// One head of one row. Past the last row, it has no partners.
#[derive(CubeType)]
struct Owner {
    exists: bool,
    number: u32,
    row: u32,
    head: u32,
    first_partner: u32,
    partners: u32,
    /// The most partners of any owner in the workgroup, whose threads must all reach each barrier.
    most: u32,
}

#[cube]
fn own(spans: &[u32], table: u32, rows: u32, heads: u32) -> Owner {
    let first = workgroup() * OWNERS;
    let mut most = 0u32;
    for row in first / heads..min((first + OWNERS - 1) / heads + 1, rows) {
        most = max(most, spans[(table + 2 * row + 1) as usize]);
    }
    let exists = first + UNIT_POS / LANES < rows * heads;
    let number = min(first + UNIT_POS / LANES, rows * heads - 1);
    let span = (table + 2 * (number / heads)) as usize;
    Owner {
        exists,
        number,
        row: number / heads,
        head: number % heads,
        first_partner: spans[span],
        partners: select(exists, spans[span + 1], 0u32),
        most,
    }
}

/// Of two heads, each by its number among those of all rows.
#[cube]
fn dot<N: Size>(a: &[Vector<f32, N>], i: u32, b: &[Vector<f32, N>], j: u32, length: u32) -> f32 {
    let mut sum = 0.0f32;
    for at in 0..length {
        sum = add_products::<N>(sum, a[(i * length + at) as usize], b[(j * length + at) as usize]);
    }
    sum
}

/// Where the bias of this head is, between these rows.
#[cube]
fn bias_place(it: &Attending, spans: &[u32], query_row: u32, key_row: u32, head: u32) -> u32 {
    let distance = min(max(key_row + it.reach, query_row) - query_row, 2 * it.reach);
    spans[(it.buckets + distance) as usize] * it.query_heads + head
}

#[cube]
fn score(
    it: &Attending,
    spans: &[u32],
    bias: &[f32],
    product: f32,
    query: u32,
    key_row: u32,
) -> f32 {
    let mut value = product * f32::reinterpret(it.scale);
    if it.biases > 0 {
        let (row, head) = (query / it.query_heads, query % it.query_heads);
        value += bias[bias_place(it, spans, row, key_row, head) as usize];
    }
    value
}

#[cube]
fn zeros<N: Size>(#[comptime] shares: usize) -> Array<Vector<f32, N>> {
    let mut sums = Array::<Vector<f32, N>>::new(shares);
    #[unroll]
    for share in 0..shares {
        sums[share] = Vector::<f32, N>::new(0.0f32);
    }
    sums
}

/// Adds `factor` times this thread's share of a head.
#[cube]
fn add_share<N: Size>(
    sums: &mut Array<Vector<f32, N>>,
    factor: f32,
    heads: &[Vector<f32, N>],
    number: u32,
    length: u32,
    #[comptime] shares: usize,
) {
    #[unroll]
    for share in 0..shares {
        let at = min(share as u32 * LANES + UNIT_POS % LANES, length - 1);
        sums[share] += Vector::<f32, N>::new(factor) * heads[(number * length + at) as usize];
    }
}

#[cube]
fn store_share<N: Size>(
    sums: &Array<Vector<f32, N>>,
    factor: f32,
    heads: &mut [Vector<f32, N>],
    owner: &Owner,
    length: u32,
    #[comptime] shares: usize,
) {
    #[unroll]
    for share in 0..shares {
        let at = share as u32 * LANES + UNIT_POS % LANES;
        if owner.exists && at < length {
            heads[(owner.number * length + at) as usize] =
                Vector::<f32, N>::new(factor) * sums[share];
        }
    }
}

#[cube(launch, create_dummy_kernel)]
#[allow(clippy::too_many_arguments, reason = "they are the kernel's buffers")]
pub fn attend<N: Size>(
    it: &Attending,
    spans: &[u32],
    bias: &[f32],
    queries: &[Vector<f32, N>],
    keys: &[Vector<f32, N>],
    values: &[Vector<f32, N>],
    output: &mut [Vector<f32, N>],
    statistics: &mut [f32],
    #[comptime] shares: usize,
) {
    let owner = own(spans, 0u32, it.query_rows, it.query_heads);
    let (lane, size) = (UNIT_POS % LANES, N::value());
    let length = it.dim / comptime![size as u32];
    let key_head = owner.head / (it.query_heads / it.key_heads);
    let mut scores = Shared::<[f32]>::new_slice(UNITS as usize);
    let mut factors = Shared::<[f32]>::new_slice(UNITS as usize);
    let mut sums = zeros::<N>(shares);
    let mut top = LOWEST.runtime();
    let mut total = 0.0f32;

    for first in range_stepped(0u32, owner.most, LANES) {
        let count = min(max(owner.partners, first) - first, LANES);
        let key_row = owner.first_partner + first;
        if lane < count {
            let key = (key_row + lane) * it.key_heads + key_head;
            let product = dot::<N>(queries, owner.number, keys, key, length);
            scores[UNIT_POS as usize] =
                score(it, spans, bias, product, owner.number, key_row + lane);
            factors[UNIT_POS as usize] =
                kept(&it.mask, owner.number * KEYS_PER_QUERY + first + lane);
        }
        sync_cube();
        let earlier_top = top;
        for other in 0..count {
            top = max(top, scores[(UNIT_POS - lane + other) as usize]);
        }
        let shrink = (earlier_top - top).exp();
        total *= shrink;
        #[unroll]
        for share in 0..shares {
            sums[share] *= Vector::<f32, N>::new(shrink);
        }
        for other in 0..count {
            let at = (UNIT_POS - lane + other) as usize;
            let weight = (scores[at] - top).exp();
            total += weight;
            let key = (key_row + other) * it.key_heads + key_head;
            add_share::<N>(&mut sums, weight * factors[at], values, key, length, shares);
        }
        sync_cube();
    }

    total = select(owner.partners == 0, 1.0f32, total);
    store_share::<N>(&sums, 1.0f32 / total, output, &owner, length, shares);
    if owner.exists && lane == 0 {
        statistics[2 * owner.number as usize] = top + total.ln();
    }
}

/// Replaces the forward pass's `output` with the queries' gradient, which saves a buffer. Each row of
/// `of_bias` gets that query row's part of the bias's gradient added.
#[cube(launch, create_dummy_kernel)]
#[allow(clippy::too_many_arguments, reason = "they are the kernel's buffers")]
pub fn back_to_queries<N: Size>(
    it: &Attending,
    spans: &[u32],
    bias: &[f32],
    queries: &[Vector<f32, N>],
    keys: &[Vector<f32, N>],
    values: &[Vector<f32, N>],
    output: &mut [Vector<f32, N>],
    gradient: &[Vector<f32, N>],
    statistics: &mut [f32],
    of_bias: &mut [f32],
    #[comptime] shares: usize,
) {
    let owner = own(spans, 0u32, it.query_rows, it.query_heads);
    let (lane, size) = (UNIT_POS % LANES, N::value());
    let length = it.dim / comptime![size as u32];
    let key_head = owner.head / (it.query_heads / it.key_heads);
    let mut of_scores = Shared::<[f32]>::new_slice(UNITS as usize);
    let mut sums = zeros::<N>(shares);
    let log_sum = statistics[2 * owner.number as usize];
    let mean = dot::<N>(&*output, owner.number, gradient, owner.number, length);
    if owner.exists && lane == 0 {
        statistics[2 * owner.number as usize + 1] = mean;
    }
    // Every thread has read its head of `output` before any overwrites a share of it.
    sync_cube();

    for first in range_stepped(0u32, owner.most, LANES) {
        let count = min(max(owner.partners, first) - first, LANES);
        let key_row = owner.first_partner + first;
        if lane < count {
            let key = (key_row + lane) * it.key_heads + key_head;
            let product = dot::<N>(queries, owner.number, keys, key, length);
            let weight =
                (score(it, spans, bias, product, owner.number, key_row + lane) - log_sum).exp();
            let factor = kept(&it.mask, owner.number * KEYS_PER_QUERY + first + lane);
            let of_weight = dot::<N>(gradient, owner.number, values, key, length) * factor;
            of_scores[UNIT_POS as usize] = weight * (of_weight - mean);
        }
        sync_cube();
        for other in 0..count {
            let of_score = of_scores[(UNIT_POS - lane + other) as usize];
            let key = (key_row + other) * it.key_heads + key_head;
            add_share::<N>(&mut sums, of_score, keys, key, length, shares);
        }
        for other in 0..count * it.trains_bias {
            // Each bucket belongs to one of the query's threads.
            let place = bias_place(it, spans, owner.row, key_row + other, owner.head);
            if place / it.query_heads % LANES == lane {
                of_bias[(owner.row * it.biases + place) as usize] +=
                    of_scores[(UNIT_POS - lane + other) as usize];
            }
        }
        sync_cube();
    }
    store_share::<N>(&sums, f32::reinterpret(it.scale), output, &owner, length, shares);
}

/// It follows [`back_to_queries`]. A key's partners are all the query heads that share it.
#[cube(launch, create_dummy_kernel)]
#[allow(clippy::too_many_arguments, reason = "they are the kernel's buffers")]
pub fn back_to_keys<N: Size>(
    it: &Attending,
    spans: &[u32],
    bias: &[f32],
    queries: &[Vector<f32, N>],
    keys: &[Vector<f32, N>],
    values: &[Vector<f32, N>],
    gradient: &[Vector<f32, N>],
    statistics: &[f32],
    of_keys: &mut [Vector<f32, N>],
    of_values: &mut [Vector<f32, N>],
    #[comptime] shares: usize,
) {
    let owner = own(spans, it.of_keys, it.key_rows, it.key_heads);
    let (lane, size) = (UNIT_POS % LANES, N::value());
    let length = it.dim / comptime![size as u32];
    let sharing = it.query_heads / it.key_heads;
    let mut of_scores = Shared::<[f32]>::new_slice(UNITS as usize);
    let mut weights = Shared::<[f32]>::new_slice(UNITS as usize);
    let mut numbers = Shared::<[u32]>::new_slice(UNITS as usize);
    let mut key_sums = zeros::<N>(shares);
    let mut value_sums = zeros::<N>(shares);

    for first in range_stepped(0u32, owner.most * sharing, LANES) {
        let count = min(max(owner.partners * sharing, first) - first, LANES);
        if lane < count {
            let row = owner.first_partner + (first + lane) / sharing;
            let query = row * it.query_heads + owner.head * sharing + (first + lane) % sharing;
            let product = dot::<N>(queries, query, keys, owner.number, length);
            let log_sum = statistics[2 * query as usize];
            let weight = (score(it, spans, bias, product, query, owner.row) - log_sum).exp();
            let factor =
                kept(&it.mask, query * KEYS_PER_QUERY + owner.row - spans[2 * row as usize]);
            let of_weight = dot::<N>(gradient, query, values, owner.number, length) * factor;
            of_scores[UNIT_POS as usize] =
                weight * (of_weight - statistics[2 * query as usize + 1]);
            weights[UNIT_POS as usize] = weight * factor;
            numbers[UNIT_POS as usize] = query;
        }
        sync_cube();
        for other in 0..count {
            let at = (UNIT_POS - lane + other) as usize;
            add_share::<N>(&mut key_sums, of_scores[at], queries, numbers[at], length, shares);
            add_share::<N>(&mut value_sums, weights[at], gradient, numbers[at], length, shares);
        }
        sync_cube();
    }
    store_share::<N>(&key_sums, f32::reinterpret(it.scale), of_keys, &owner, length, shares);
    store_share::<N>(&value_sums, 1.0f32, of_values, &owner, length, shares);
}
