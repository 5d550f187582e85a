//! Constants of the sampling noise, which every implementation of the step computes alike.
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

pub(super) const MULTIPLIERS: [u32; 6] = [20_251, 27_823, 17_579, 30_983, 23_473, 25_847];
pub(super) const KEY_STEP: u32 = 3;
pub(super) const UNIT: f32 = 1.0 / (1 << 23) as f32;
/// Below this, `-ln(1 - u)` comes from its series: a GPU's logarithm is coarse near 1, which is
/// just where the winning draws are.
pub(super) const SERIES_BELOW: f32 = 0.02;
/// Keeps the argument of a logarithm positive.
pub(super) const TINY: f32 = 1e-30;
