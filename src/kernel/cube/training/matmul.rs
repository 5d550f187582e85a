//! A matmul whose operands may be transposed, or in half precision. It sums in f32.
//!
//! A workgroup computes a tile of 64 by 64, and each thread 4 by 4 of that. The operands pass through
//! shared memory, 16 terms at a time. The gradient of a weight has few tiles and a long sum, so the
//! terms can be split between workgroups, each of which writes a result of its own.

use cubecl::prelude::*;

use super::elementwise::load;
use crate::kernel::cube::{
    level::{UNITS, workgroup},
    structs::{Argument, scalars},
};

const BLOCK: usize = 4;
/// The threads along each side of a tile.
const SIDE: u32 = UNITS.isqrt();
const TILE: u32 = SIDE * BLOCK as u32;
const TERMS: u32 = 16;
/// A line of a tile in shared memory. It is odd, so that a column lies in different banks.
const LINE: u32 = TILE + 1;
/// The workgroups that keep a large card busy.
const BUSY: usize = 512;
/// A sum is not split into parts of fewer terms.
const LEAST_SPLIT: usize = 128;

scalars! {
    /// Where an operand's elements lie.
    Strides, StridesLaunch {
        format: u32,
        first: u32,
        /// From one row of the result to the next, or for the right operand from one column.
        outer: u32,
        /// From one term of a sum to the next.
        inner: u32,
    }
}

scalars! {
    Multiplying, MultiplyingLaunch {
        rows: u32,
        columns: u32,
        terms: u32,
        /// The terms in each part of the sum.
        split: u32,
        left: Strides,
        right: Strides,
        /// The output's first element, and the distance between its rows.
        first: u32,
        stride: u32,
        accumulates: u32,
    }
}

impl Multiplying {
    pub fn tiles(&self) -> usize {
        self.rows.div_ceil(TILE) as usize * self.columns.div_ceil(TILE) as usize
    }

    /// The `split` that gives the card enough to do.
    pub fn best_split(&self) -> u32 {
        let parts = (BUSY / self.tiles()).max(1);
        (self.terms as usize).div_ceil(parts).next_multiple_of(LEAST_SPLIT) as u32
    }
}

#[cube(launch, create_dummy_kernel)]
pub fn multiply(it: &Multiplying, left: &[u32], right: &[u32], output: &mut [f32]) {
    let (down, across) = (it.rows.div_ceil(TILE), it.columns.div_ceil(TILE));
    let (part, tile) = (workgroup() / (down * across), workgroup() % (down * across));
    let (start, end) = (part * it.split, min((part + 1) * it.split, it.terms));
    if start >= end {
        terminate!();
    }
    let (top, leftmost) = (tile % down * TILE, tile / down * TILE);
    let (row, column) = (UNIT_POS / SIDE, UNIT_POS % SIDE);
    let mut lefts = Shared::<[f32]>::new_slice((TERMS * LINE) as usize);
    let mut rights = Shared::<[f32]>::new_slice((TERMS * LINE) as usize);
    let mut sums = Array::<f32>::new(BLOCK * BLOCK);
    #[unroll]
    for cell in 0..BLOCK * BLOCK {
        sums[cell] = 0.0f32;
    }

    for first in range_stepped(start, end, TERMS) {
        fetch(left, &it.left, top, it.rows, first, end, &mut lefts);
        fetch(right, &it.right, leftmost, it.columns, first, end, &mut rights);
        sync_cube();
        #[unroll]
        for term in 0..TERMS {
            let mut own = Array::<f32>::new(BLOCK);
            #[unroll]
            for j in 0..BLOCK {
                own[j] = rights[(term * LINE + j as u32 * SIDE + column) as usize];
            }
            #[unroll]
            for i in 0..BLOCK {
                let factor = lefts[(term * LINE + i as u32 * SIDE + row) as usize];
                #[unroll]
                for j in 0..BLOCK {
                    sums[i * BLOCK + j] += factor * own[j];
                }
            }
        }
        sync_cube();
    }

    #[unroll]
    for cell in 0..BLOCK * BLOCK {
        let i = top + (cell / BLOCK) as u32 * SIDE + row;
        let j = leftmost + (cell % BLOCK) as u32 * SIDE + column;
        if i < it.rows && j < it.columns {
            let at = (it.first + (part * it.rows + i) * it.stride + j) as usize;
            let mut sum = sums[cell];
            if it.accumulates == 1 {
                sum += output[at];
            }
            output[at] = sum;
        }
    }
}

/// Copies a tile's next terms to shared memory, with zeros past the operand's ends.
#[cube]
fn fetch(
    words: &[u32],
    strides: &Strides,
    outer: u32,
    outer_end: u32,
    term: u32,
    term_end: u32,
    tile: &mut [f32],
) {
    // Neighbouring threads read neighbouring words.
    let along_terms = strides.inner == 1;
    #[unroll]
    for turn in 0..TILE * TERMS / UNITS {
        let number = turn * UNITS + UNIT_POS;
        let i = select(along_terms, number / TERMS, number % TILE);
        let k = select(along_terms, number % TERMS, number / TILE);
        let mut value = 0.0f32;
        if outer + i < outer_end && term + k < term_end {
            let at = strides.first + (outer + i) * strides.outer + (term + k) * strides.inner;
            value = load(words, strides.format, at);
        }
        tile[(k * LINE + i) as usize] = value;
    }
}
