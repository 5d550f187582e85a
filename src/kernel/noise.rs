//! The sampling noise, which every implementation of the step computes alike.
//!
//! An edge's noise is a function of its number and the query's key, so a seed gives the same sample
//! on every backend. The function is a Feistel network on 16-bit halves: no product passes 31
//! bits, because Burn's integer operations do not promise to wrap.
//!
//! ```text
//! left, right = edge >> 16, edge & 0xffff
//! for round, multiplier in MULTIPLIERS:
//!     product = ((right ^ (key >> (KEY_STEP * round))) & 0xffff) * multiplier
//!     left, right = right, left ^ ((product ^ (product >> 15)) & 0xffff)
//! uniform = ((left << 7 | right >> 9) + 0.5) * UNIT
//! gumbel = -ln(-ln(1 - uniform))
//! ```

use super::{plan::FLOOR, simd::Normaliser};

pub(super) const MULTIPLIERS: [u32; 6] = [20_251, 27_823, 17_579, 30_983, 23_473, 25_847];
pub(super) const KEY_STEP: u32 = 3;
pub(super) const UNIT: f32 = 1.0 / (1 << 23) as f32;
/// Below this, `-ln(1 - u)` comes from its series: a GPU's logarithm is coarse near 1, which is
/// just where the winning draws are.
pub(super) const SERIES_BELOW: f32 = 0.02;
/// Keeps the argument of a logarithm positive.
pub(super) const TINY: f32 = 1e-30;

/// The normaliser of finite `logits` at a temperature of one over `sharpness`.
pub(crate) fn tempered(logits: impl Iterator<Item = f32> + Clone, sharpness: f32) -> Normaliser {
    let shift = logits.clone().fold(f32::MIN, f32::max);
    let terms = logits.map(|logit| f64::from(((logit - shift) * sharpness).exp()));
    Normaliser { shift, log_sum: terms.sum::<f64>().max(1.0).ln() as f32 }
}

pub(crate) fn gumbel(edge: u32, key: u32) -> f32 {
    let (mut left, mut right) = (edge >> 16, edge & 0xffff);
    for (round, multiplier) in (0..).zip(MULTIPLIERS) {
        let product = ((right ^ (key >> (KEY_STEP * round))) & 0xffff) * multiplier;
        (left, right) = (right, left ^ ((product ^ (product >> 15)) & 0xffff));
    }
    let u = ((left << 7 | right >> 9) as f32 + 0.5) * UNIT;
    let series = u * (1.0 + u * (0.5 + u / 3.0));
    -if u < SERIES_BELOW { series } else { -(1.0 - u).ln() }.ln()
}

/// `-ln(exp(-parent) - exp(-best) + exp(-perturbed))`, in a form that does not overflow.
pub(crate) fn condition(parent: f32, perturbed: f32, best: f32) -> f32 {
    if perturbed >= best {
        return parent;
    }
    let gap = parent - perturbed + (1.0 - (perturbed - best).exp()).max(TINY).ln();
    (parent - gap.max(0.0) - (1.0 + (-gap.abs()).exp()).ln()).max(FLOOR)
}
