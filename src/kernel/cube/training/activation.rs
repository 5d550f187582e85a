//! A feed-forward layer's activation, with its gate and its dropout. A thread takes one element.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use cubecl::prelude::*;

use super::elementwise::{Dropping, kept, thread};
use crate::kernel::cube::{
    structs::{Argument, scalars},
    transformer::{GELU, Gate, SWISH, activated, sigmoid},
};

/// The normal density at 0.
const PEAK: f32 = 0.5 * FRAC_1_SQRT_2 * FRAC_2_SQRT_PI;

scalars! {
    Activating, ActivatingLaunch {
        length: u32,
        gate: Gate,
        mask: Dropping,
    }
}

#[cube(launch, create_dummy_kernel)]
pub fn activate(it: &Activating, gate: &[f32], up: &[f32], output: &mut [f32]) {
    let at = thread() as usize;
    if thread() < it.length {
        let mut value = activated(&it.gate, gate[at]) * kept(&it.mask, thread());
        if it.gate.is_gated == 1 {
            value *= up[at];
        }
        output[at] = value;
    }
}

/// Turns `gate` and `up` into their gradients.
#[cube(launch, create_dummy_kernel)]
pub fn activate_back(it: &Activating, gradient: &[f32], gate: &mut [f32], up: &mut [f32]) {
    let at = thread() as usize;
    if thread() < it.length {
        let (x, own) = (gate[at], gradient[at] * kept(&it.mask, thread()));
        let mut result = own * slope(&it.gate, x);
        if it.gate.is_gated == 1 {
            result *= up[at];
            up[at] = own * activated(&it.gate, x);
        }
        gate[at] = result;
    }
}

#[cube]
fn slope(gate: &Gate, x: f32) -> f32 {
    let mut value = select(x > 0.0f32, 1.0f32, 0.0f32);
    if gate.function == GELU {
        let density = PEAK * (-0.5f32 * x * x).exp();
        value = 0.5f32 * (1.0f32 + Erf::erf(x * FRAC_1_SQRT_2)) + x * density;
    } else if gate.function == SWISH {
        let share = sigmoid(gate, x);
        let inner = f32::reinterpret(gate.linear) + 3.0f32 * f32::reinterpret(gate.cubic) * x * x;
        value = share + share * (1.0f32 - share) * x * inner;
    }
    value
}
