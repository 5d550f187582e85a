//! An RMS norm or a layer norm. A workgroup takes 8 rows, with 32 threads for each.

use cubecl::prelude::*;

use crate::kernel::cube::{
    level::{UNITS, workgroup},
    structs::{Argument, scalars},
};

const LANES: u32 = 32;
const ROWS: u32 = UNITS / LANES;

scalars! {
    Normalising, NormalisingLaunch {
        rows: u32,
        width: u32,
        epsilon: u32,
        /// Whether it is a layer norm, which centres the row and has a shift.
        centres: u32,
        /// Whether the backward pass adds another gradient to its result.
        adds: u32,
    }
}

impl Normalising {
    pub fn workgroups(&self) -> usize {
        self.rows.div_ceil(ROWS) as usize
    }
}

#[cube(launch, create_dummy_kernel)]
pub fn normalise(
    it: &Normalising,
    values: &[f32],
    scale: &[f32],
    shift: &[f32],
    output: &mut [f32],
) {
    let (first, end) = own_row(it);
    let (mean, inverse) = moments(it, values, first, end);
    for at in range_stepped(first + UNIT_POS % LANES, end, LANES) {
        let column = (at - first) as usize;
        let mut value = (values[at as usize] - mean) * inverse * scale[column];
        if it.centres == 1 {
            value += shift[column];
        }
        output[at as usize] = value;
    }
}

/// Turns the result's `gradient` into that of the input, and the input's `values` into the terms of
/// the scale's gradient.
#[cube(launch, create_dummy_kernel)]
pub fn normalise_back(
    it: &Normalising,
    scale: &[f32],
    added: &[f32],
    values: &mut [f32],
    gradient: &mut [f32],
) {
    let (first, end) = own_row(it);
    let (mean, inverse) = moments(it, &*values, first, end);
    let mut sum = 0.0f32;
    let mut products = 0.0f32;
    for at in range_stepped(first + UNIT_POS % LANES, end, LANES) {
        let scaled = gradient[at as usize] * scale[(at - first) as usize];
        sum += scaled;
        products += scaled * (values[at as usize] - mean) * inverse;
    }
    // The parts of the gradient that would only change what the norm takes out.
    let common = average(it, sum) * f32::cast_from(it.centres);
    let along = average(it, products);
    for at in range_stepped(first + UNIT_POS % LANES, end, LANES) {
        let (normed, own) = ((values[at as usize] - mean) * inverse, gradient[at as usize]);
        let mut result = (own * scale[(at - first) as usize] - common - along * normed) * inverse;
        if it.adds == 1 {
            result += added[at as usize];
        }
        values[at as usize] = own * normed;
        gradient[at as usize] = result;
    }
}

/// The elements of the thread's row. Past the last row there are none.
#[cube]
fn own_row(it: &Normalising) -> (u32, u32) {
    let row = workgroup() * ROWS + UNIT_POS / LANES;
    (min(row, it.rows) * it.width, min(row + 1, it.rows) * it.width)
}

/// What the norm subtracts from the row, and what it then multiplies by.
#[cube]
fn moments(it: &Normalising, values: &[f32], first: u32, end: u32) -> (f32, f32) {
    let mut mean = 0.0f32;
    if it.centres == 1 {
        let mut sum = 0.0f32;
        for at in range_stepped(first + UNIT_POS % LANES, end, LANES) {
            sum += values[at as usize];
        }
        mean = average(it, sum);
    }
    let mut squares = 0.0f32;
    for at in range_stepped(first + UNIT_POS % LANES, end, LANES) {
        let centred = values[at as usize] - mean;
        squares += centred * centred;
    }
    (mean, 1.0f32 / (average(it, squares) + f32::reinterpret(it.epsilon)).sqrt())
}

/// The sum of `value` over the row's threads, divided by the width.
#[cube]
fn average(it: &Normalising, value: f32) -> f32 {
    let mut values = Shared::<[f32]>::new_slice(UNITS as usize);
    values[UNIT_POS as usize] = value;
    sync_cube();
    let mut sum = 0.0f32;
    for lane in 0..LANES {
        sum += values[(UNIT_POS / LANES * LANES + lane) as usize];
    }
    // A compiler may give the next call the same shared memory.
    sync_cube();
    sum / f32::cast_from(it.width)
}
