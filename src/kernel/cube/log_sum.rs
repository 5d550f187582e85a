//! A log-sum-exp that reads each value once, spread over the units of a cube.

use cubecl::prelude::*;

use super::level::UNITS;
use crate::kernel::plan::{FLOOR, NO_SCORE};

/// WGSL need not keep NaN or infinities through arithmetic, so these tests are on the bits.
#[cube]
pub fn is_finite(value: f32) -> bool {
    (u32::reinterpret(value) & 0x7f80_0000u32) != 0x7f80_0000u32
}

/// 1 for NaN and +inf.
#[cube]
fn fault_of(value: f32) -> u32 {
    u32::cast_from(!is_finite(value) && u32::reinterpret(value) != 0xff80_0000u32)
}

/// `(value - top) * sharpness`, where `value` is not above `top`.
#[cube]
pub fn gap(value: f32, top: f32, sharpness: f32) -> f32 {
    max(max(value - top, FLOOR) * sharpness, FLOOR)
}

/// The largest value so far, and the sum of `exp(gap(value, top))`.
#[derive(CubeType)]
pub struct LogSum {
    pub top: f32,
    pub sum: f32,
    pub fault: u32,
    pub sharpness: f32,
}

#[cube]
impl LogSum {
    pub fn new(sharpness: f32) -> LogSum {
        LogSum { top: NO_SCORE.runtime(), sum: 0.0f32.runtime(), fault: 0u32.runtime(), sharpness }
    }

    /// Adds `count` values, with one rescaling for them all.
    pub fn add(&mut self, values: &Array<f32>, #[comptime] count: usize) {
        let mut top = self.top;
        #[unroll]
        for i in 0..count {
            top = max(top, select(is_finite(values[i]), values[i], NO_SCORE));
            self.fault |= fault_of(values[i]);
        }
        self.sum *= gap(self.top, top, self.sharpness).exp();
        self.top = top;
        #[unroll]
        for i in 0..count {
            let term = gap(values[i], top, self.sharpness).exp();
            self.sum += select(is_finite(values[i]), term, 0.0f32);
        }
    }

    pub fn add_one(&mut self, value: f32) {
        let mut values = Array::<f32>::new(1usize);
        values[0] = value;
        self.add(&values, 1usize);
    }

    /// Leaves the whole cube's result in every unit, by a tree of four branches.
    pub fn share(&mut self) {
        let mut tops = Shared::<[f32]>::new_slice(UNITS as usize);
        let mut sums = Shared::<[f32]>::new_slice(UNITS as usize);
        let mut faults = Shared::<[u32]>::new_slice(UNITS as usize);
        let unit = UNIT_POS as usize;
        tops[unit] = self.top;
        sums[unit] = self.sum;
        faults[unit] = self.fault;
        sync_cube();
        #[unroll]
        for round in 0..ROUNDS {
            let reach = comptime![UNITS as usize >> (2 * round + 2)];
            if unit < reach {
                let mut top = tops[unit];
                #[unroll]
                for branch in 1..4usize {
                    top = max(top, tops[unit + branch * reach]);
                }
                let mut sum = 0.0f32;
                let mut fault = 0u32;
                #[unroll]
                for branch in 0..4usize {
                    let at = unit + branch * reach;
                    sum += sums[at] * gap(tops[at], top, self.sharpness).exp();
                    fault |= faults[at];
                }
                tops[unit] = top;
                sums[unit] = sum;
                faults[unit] = fault;
            }
            sync_cube();
        }
        self.top = tops[0];
        self.sum = sums[0];
        self.fault = faults[0];
    }
}

const ROUNDS: usize = UNITS.ilog2() as usize / 2;
