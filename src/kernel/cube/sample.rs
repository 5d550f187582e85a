//! The perturbed scores of stochastic beam search, as the CPU kernel computes them.

use cubecl::prelude::*;

use crate::kernel::{
    noise::{KEY_STEP, MULTIPLIERS, SERIES_BELOW, TINY, UNIT},
    plan::FLOOR,
};

const ROUNDS: usize = MULTIPLIERS.len();

#[cube]
#[allow(clippy::needless_range_loop, reason = "CubeCL unrolls ranges, not iterators")]
pub fn gumbel(edge: u32, key: u32) -> f32 {
    let mut left = edge >> 16;
    let mut right = edge & 0xffff;
    #[unroll]
    for round in 0..ROUNDS {
        let shift = comptime![KEY_STEP * round as u32];
        let multiplier = comptime![MULTIPLIERS[round]];
        let product = ((right ^ (key >> shift)) & 0xffff) * multiplier;
        let mixed = left ^ ((product ^ (product >> 15)) & 0xffff);
        left = right;
        right = mixed;
    }
    let u = (f32::cast_from((left << 7) | (right >> 9)) + 0.5f32) * UNIT;
    let series = u * (1.0f32 + u * (0.5f32 + u / 3.0f32));
    -select(u < SERIES_BELOW, series, -(1.0f32 - u).ln()).ln()
}

#[cube]
pub fn condition(parent: f32, perturbed: f32, best: f32) -> f32 {
    let gap = parent - perturbed + max(1.0f32 - (perturbed - best).exp(), TINY).ln();
    let softplus = max(gap, 0.0f32) + (1.0f32 + (-gap.abs()).exp()).ln();
    select(perturbed >= best, parent, max(parent - max(softplus, 0.0f32), FLOOR))
}
