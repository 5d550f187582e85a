//! The activation of a feed-forward layer, with its gate.

use std::f32::consts::FRAC_1_SQRT_2;

use cubecl::prelude::*;

use super::call::current_call;
use crate::kernel::cube::{
    level::{UNITS, workgroup},
    structs::{Argument, scalars},
};

pub const RELU: u32 = 0;
pub const GELU: u32 = 1;
/// `x * sigmoid(x * (linear + cubic * x^2))`
pub const SWISH: u32 = 2;

/// Keeps `exp` finite.
const HIGHEST_POWER: f32 = 80.0;

scalars! {
    Gate, GateLaunch {
        /// Of the result.
        width: u32,
        /// Whether each row of the input has a second half, by which the first is multiplied.
        is_gated: u32,
        function: u32,
        linear: u32,
        cubic: u32,
    }
}

/// A thread for each element of the result.
#[cube(launch, create_dummy_kernel)]
pub fn activate(gate: &Gate, plan: &[u32], input: &[f32], output: &mut [f32]) {
    let at = workgroup() * UNITS + UNIT_POS;
    if at < current_call(plan).rows * gate.width {
        let from = at + at / gate.width * gate.width * gate.is_gated;
        let mut value = activated(gate, input[from as usize]);
        if gate.is_gated == 1 {
            value *= input[(from + gate.width) as usize];
        }
        output[at as usize] = value;
    }
}

#[cube]
pub fn activated(gate: &Gate, x: f32) -> f32 {
    let mut value = select(x < 0.0f32, 0.0f32, x);
    if gate.function == GELU {
        value = 0.5f32 * x * (1.0f32 + Erf::erf(x * FRAC_1_SQRT_2));
    } else if gate.function == SWISH {
        value = x * sigmoid(gate, x);
    }
    value
}

/// That of [`SWISH`].
#[cube]
pub fn sigmoid(gate: &Gate, x: f32) -> f32 {
    let power = x * (f32::reinterpret(gate.linear) + f32::reinterpret(gate.cubic) * x * x);
    1.0f32 / (1.0f32 + min(0.0f32 - power, HIGHEST_POWER).exp())
}
