//! A linear layer, in true f32: tensor cores would round the operands to 11 bits.
//!
//! A workgroup computes a square tile of results, and each thread a block of 4 by 4 in it. Several
//! threads, the block's lanes, may share a block and split the inputs between them. More lanes make
//! the tile smaller, so a call with few rows still has a workgroup for every multiprocessor. The
//! tile's size is an argument, so one kernel serves every shape.

use cubecl::prelude::*;

use super::{NONE, call::current_call, vector_size};
use crate::kernel::cube::{
    level::{UNITS, workgroup},
    structs::{Argument, scalars},
};

const BLOCK: usize = 4;
const SIDE: u32 = BLOCK as u32;
/// Tiles shrink until there are this many, two for each multiprocessor of a large card.
const BUSY: usize = 256;
/// The fewest loads that are worth a lane.
const LOADS: usize = 4;

scalars! {
    Product, ProductLaunch {
        inputs: u32,
        outputs: u32,
        /// The first of the layer's rows in the buffer of weights.
        first_row: u32,
        bias: u32,
        /// Whether the result is added to what the output holds.
        accumulates: u32,
        /// Whether it takes the call's outputs in place of its rows, and scores only its tokens.
        is_output_layer: u32,
        /// The blocks along each side of a tile: 2, 4, 8 or 16.
        blocks: u32,
    }
}

impl Product {
    /// Chooses the tile for up to `rows`, and gives the number of workgroups too.
    pub fn tiled(self, rows: usize) -> (Self, usize) {
        let loads = self.inputs as usize / vector_size(self.inputs);
        let lanes = |blocks: usize| UNITS as usize / (blocks * blocks);
        let tiles = |blocks: usize| {
            rows.div_ceil(blocks * BLOCK) * (self.outputs as usize).div_ceil(blocks * BLOCK)
        };
        let mut blocks = UNITS.isqrt() as usize;
        // Lanes read neighbouring words, which one lane alone cannot.
        while blocks > 2
            && loads >= LOADS * lanes(blocks / 2)
            && (lanes(blocks) == 1 || blocks * BLOCK > rows || tiles(blocks) < BUSY)
        {
            blocks /= 2;
        }
        (Self { blocks: blocks as u32, ..self }, tiles(blocks))
    }
}

/// `weights` is `[outputs, inputs]`. Neighbouring workgroups share their weights, which are the
/// larger operand.
#[cube(launch, create_dummy_kernel)]
pub fn multiply<F: Float, N: Size>(
    product: &Product,
    plan: &[u32],
    constants: &[f32],
    input: &[Vector<f32, N>],
    weights: &[Vector<F, N>],
    output: &mut [f32],
    #[define(F)] _float: ElemType,
) {
    let (call, is_output_layer) = (current_call(plan), product.is_output_layer == 1);
    let rows = select(is_output_layer, call.outputs, call.rows);
    let start = select(is_output_layer, call.first_token, 0u32);
    let end = select(is_output_layer, call.end_token, product.outputs);
    let (blocks, tile) = (product.blocks, product.blocks * SIDE);
    let row_tiles = max(rows.div_ceil(tile), 1u32);
    let (top, left) = (workgroup() % row_tiles * tile, start + workgroup() / row_tiles * tile);
    if rows == 0 || left >= end {
        terminate!();
    }

    let lanes = UNITS / (blocks * blocks);
    let (block, lane) = (UNIT_POS / lanes, UNIT_POS % lanes);
    let (row, column) = (top + block / blocks * SIDE, left + block % blocks * SIDE);
    let size = N::value();
    let loads = product.inputs / comptime![size as u32];
    let mut sums = Array::<f32>::new(BLOCK * BLOCK);
    #[unroll]
    for cell in 0..BLOCK * BLOCK {
        sums[cell] = 0.0f32;
    }
    if row < rows && column < end {
        for load in range_stepped(lane, loads, lanes) {
            // A block at the edge repeats the last row or column.
            let mut own = Array::<Vector<f32, N>>::new(BLOCK);
            #[unroll]
            for i in 0..BLOCK {
                own[i] = input[(min(row + i as u32, rows - 1) * loads + load) as usize];
            }
            #[unroll]
            for j in 0..BLOCK {
                let at = (product.first_row + min(column + j as u32, end - 1)) * loads + load;
                let weight = Vector::<f32, N>::cast_from(weights[at as usize]);
                #[unroll]
                for i in 0..BLOCK {
                    sums[i * BLOCK + j] = add_products::<N>(sums[i * BLOCK + j], own[i], weight);
                }
            }
        }
    }

    let mut parts = Shared::<[f32]>::new_slice(BLOCK * BLOCK * UNITS as usize);
    #[unroll]
    for cell in 0..BLOCK * BLOCK {
        parts[cell * UNITS as usize + UNIT_POS as usize] = sums[cell];
    }
    sync_cube();
    for at in range_stepped(UNIT_POS, tile * tile, UNITS) {
        let (i, j) = (at / tile, at % tile);
        if top + i < rows && left + j < end {
            let cell = i % SIDE * SIDE + j % SIDE;
            let first = cell * UNITS + (i / SIDE * blocks + j / SIDE) * lanes;
            let mut sum = 0.0f32;
            for part in first..first + lanes {
                sum += parts[part as usize];
            }
            if product.bias != NONE {
                sum += constants[(product.bias + left + j) as usize];
            }
            let place = ((top + i) * product.outputs + left + j) as usize;
            if product.accumulates == 1 {
                sum += output[place];
            }
            output[place] = sum;
        }
    }
}

/// `sum`, plus the dot product.
#[cube]
pub fn add_products<N: Size>(sum: f32, a: Vector<f32, N>, b: Vector<f32, N>) -> f32 {
    let mut result = sum;
    #[unroll]
    for i in 0..N::value() {
        result += a.extract(i) * b.extract(i);
    }
    result
}
