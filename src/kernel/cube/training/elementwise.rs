//! The steps that give a thread to each element.

use cubecl::prelude::*;

use crate::kernel::{
    cube::{
        level::{UNITS, workgroup},
        structs::{Argument, scalars},
    },
    dropout::{MULTIPLIERS, Mask},
};

/// The formats of a matrix. It is bound as words, so one kernel reads all three, even on a device
/// that has no type for them.
pub const F32: u32 = 0;
pub const BF16: u32 = 1;
pub const F16: u32 = 2;

/// The least f16 above zero.
const F16_STEP: f32 = 1.0 / (1 << 24) as f32;

scalars! {
    Length, LengthLaunch {
        length: u32,
    }
}

scalars! {
    /// A [`Mask`].
    Dropping, DroppingLaunch {
        key: u32,
        threshold: u32,
        factor: u32,
    }
}

impl From<Mask> for Dropping {
    fn from(Mask { key, threshold, factor }: Mask) -> Self {
        Self { key, threshold, factor: factor.to_bits() }
    }
}

scalars! {
    Combining, CombiningLaunch {
        length: u32,
        /// That of what is added, which repeats. With 0, nothing is.
        period: u32,
        mask: Dropping,
    }
}

scalars! {
    Rotating, RotatingLaunch {
        pairs: u32,
        /// The pairs of a row, and of a head.
        in_row: u32,
        in_head: u32,
        /// 1 or -1.
        direction: u32,
    }
}

/// The thread's number in its launch.
#[cube]
pub fn thread() -> u32 {
    workgroup() * UNITS + UNIT_POS
}

#[cube]
pub fn load(words: &[u32], format: u32, at: u32) -> f32 {
    let mut bits = words[select(format == F32, at, at / 2) as usize];
    if format != F32 {
        let half = (bits >> (at % 2 * 16)) & 0xffff;
        bits = half << 16;
        if format == F16 {
            let size = half & 0x7fff;
            // The exponents' biases differ by 112. A GPU would flush a subnormal f32.
            let subnormal = u32::reinterpret(f32::cast_from(size) * F16_STEP);
            bits = (bits & 0x8000_0000u32)
                | select(size < 0x400, subnormal, (size << 13) + 0x3800_0000u32);
        }
    }
    f32::reinterpret(bits)
}

/// [`Mask::factor_of`]
#[cube]
pub fn kept(mask: &Dropping, element: u32) -> f32 {
    let mut hash = element * comptime![MULTIPLIERS[0]] + mask.key;
    hash = (hash ^ (hash >> 16)) * comptime![MULTIPLIERS[1]];
    hash = (hash ^ (hash >> 15)) * comptime![MULTIPLIERS[2]];
    select(hash < mask.threshold, 0.0f32, f32::reinterpret(mask.factor))
}

#[cube(launch, create_dummy_kernel)]
pub fn clear(it: &Length, values: &mut [f32]) {
    if thread() < it.length {
        values[thread() as usize] = 0.0f32;
    }
}

/// A thread for each two values, which make one word.
#[cube(launch, create_dummy_kernel)]
pub fn round_to_bf16(it: &Length, values: &[u32], rounded: &mut [u32]) {
    let at = 2 * thread();
    if at < it.length {
        let second = values[min(at + 1, it.length - 1) as usize];
        rounded[thread() as usize] = nearest(values[at as usize]) | (nearest(second) << 16);
    }
}

/// Ties go to the even one. The carry must not turn a NaN into a number.
#[cube]
fn nearest(bits: u32) -> u32 {
    let is_nan = (bits & 0x7fff_ffffu32) > 0x7f80_0000u32;
    select(is_nan, 0x7fc0u32, (bits + 0x7fff + ((bits >> 16) & 1)) >> 16)
}

#[cube(launch, create_dummy_kernel)]
pub fn combine(it: &Combining, values: &[f32], added: &[f32], output: &mut [f32]) {
    let at = thread();
    if at < it.length {
        let mut value = values[at as usize] * kept(&it.mask, at);
        if it.period > 0 {
            value += added[(at % it.period) as usize];
        }
        output[at as usize] = value;
    }
}

/// A thread for each pair that turns together. `angles` has a cosine and a sine for each position and
/// each pair of a head.
#[cube(launch, create_dummy_kernel)]
pub fn rotate(it: &Rotating, positions: &[u32], angles: &[f32], values: &mut [f32]) {
    let pair = thread();
    if pair < it.pairs {
        let element = pair % it.in_head;
        let angle = (2 * (positions[(pair / it.in_row) as usize] * it.in_head + element)) as usize;
        let (cos, sin) = (angles[angle], angles[angle + 1] * f32::reinterpret(it.direction));
        let first = (2 * pair - element) as usize;
        let second = first + it.in_head as usize;
        let (a, b) = (values[first], values[second]);
        values[first] = a * cos - b * sin;
        values[second] = b * cos + a * sin;
    }
}
