//! A step of AdamW, which also clears the gradient. A thread takes one weight.

use cubecl::prelude::*;

use super::elementwise::thread;
use crate::kernel::{
    adamw::{BETAS, EPSILON},
    cube::structs::{Argument, scalars},
};

const FIRST: f32 = BETAS[0];
const SECOND: f32 = BETAS[1];

scalars! {
    /// See [`Step`](crate::kernel::adamw::Step).
    Updating, UpdatingLaunch {
        length: u32,
        rate: u32,
        kept: u32,
        first_correction: u32,
        second_correction: u32,
    }
}

#[cube(launch, create_dummy_kernel)]
pub fn adamw(
    it: &Updating,
    weights: &mut [f32],
    gradients: &mut [f32],
    first: &mut [f32],
    second: &mut [f32],
) {
    let at = thread() as usize;
    if thread() < it.length {
        let gradient = gradients[at];
        let mean = first[at] * FIRST + gradient * comptime![1.0 - FIRST];
        let square = second[at] * SECOND + gradient * gradient * comptime![1.0 - SECOND];
        let spread = (square / f32::reinterpret(it.second_correction)).sqrt() + EPSILON;
        let change = mean / f32::reinterpret(it.first_correction) / spread;
        weights[at] = weights[at] * f32::reinterpret(it.kept) - change * f32::reinterpret(it.rate);
        first[at] = mean;
        second[at] = square;
        gradients[at] = 0.0f32;
    }
}
