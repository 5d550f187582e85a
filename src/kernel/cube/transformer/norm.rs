//! The norm of the residual, which is a layer's input.

use cubecl::prelude::*;

use super::{
    NONE,
    call::{current_call, row_of},
};
use crate::kernel::cube::{
    level::{UNITS, workgroup},
    structs::{Argument, scalars},
};

/// A workgroup's threads are summed in so many groups, of as many.
const GROUP: u32 = UNITS.isqrt();

scalars! {
    Normalisation, NormalisationLaunch {
        width: u32,
        scale: u32,
        /// A layer norm has one. Without it, this is an RMS norm, which does not centre the row.
        shift: u32,
        epsilon: u32,
        /// Whether the residual goes on from the normalised row, as in BART, and not from the sum.
        replaces_residual: u32,
        /// Whether the result is for the output layer, which takes only some rows.
        is_last: u32,
        /// On the result.
        factor: u32,
    }
}

/// A workgroup for each row.
#[cube(launch, create_dummy_kernel)]
pub fn normalise(
    norm: &Normalisation,
    plan: &[u32],
    constants: &[f32],
    residual: &mut [f32],
    output: &mut [f32],
) {
    let (call, row) = (current_call(plan), workgroup());
    if row >= call.rows {
        terminate!();
    }
    let (width, first) = (norm.width, row * norm.width);
    let mut mean = 0.0f32;
    if norm.shift != NONE {
        let mut sum = 0.0f32;
        for column in range_stepped(UNIT_POS, width, UNITS) {
            sum += residual[(first + column) as usize];
        }
        mean = total(sum) / f32::cast_from(width);
    }
    let mut squares = 0.0f32;
    for column in range_stepped(UNIT_POS, width, UNITS) {
        let centred = residual[(first + column) as usize] - mean;
        squares += centred * centred;
    }
    let variance = total(squares) / f32::cast_from(width);
    let inverse = 1.0f32 / (variance + f32::reinterpret(norm.epsilon)).sqrt();

    let target = select(norm.is_last == 1, row_of(plan, &call, row).output, row);
    for column in range_stepped(UNIT_POS, width, UNITS) {
        let at = (first + column) as usize;
        let mut value = (residual[at] - mean) * inverse * constants[(norm.scale + column) as usize];
        if norm.shift != NONE {
            value += constants[(norm.shift + column) as usize];
        }
        if norm.replaces_residual == 1 {
            residual[at] = value;
        }
        if target != NONE {
            output[(target * width + column) as usize] = value * f32::reinterpret(norm.factor);
        }
    }
}

/// The sum of every thread's `value`, in each of them.
#[cube]
pub fn total(value: f32) -> f32 {
    let mut values = Shared::<[f32]>::new_slice(UNITS as usize);
    let mut groups = Shared::<[f32]>::new_slice(GROUP as usize);
    values[UNIT_POS as usize] = value;
    sync_cube();
    if UNIT_POS < GROUP {
        let mut sum = 0.0f32;
        for member in 0..GROUP {
            sum += values[(member * GROUP + UNIT_POS) as usize];
        }
        groups[UNIT_POS as usize] = sum;
    }
    sync_cube();
    let mut sum = 0.0f32;
    for group in 0..GROUP {
        sum += groups[group as usize];
    }
    // A compiler may give the next call the same shared memory.
    sync_cube();
    sum
}
