//! Weights and activations as bytes and a scale.
//!
//! A language model's rows have a few outliers, which in 8 bits would round the other values to zero.
//! So both sides first go through a [Hadamard transform](hadamard). What an outlier then costs is of
//! the order of the error that it takes from its own rounded weights.

use bytemuck::{Pod, Zeroable, cast_mut, cast_ref};

use super::{
    PANEL,
    balance::Balance,
    hadamard::{self, BLOCK},
};
use crate::kernel::simd::{Lanes, Vectorised, dispatch};

/// What is added to an activation, since x86 multiplies unsigned bytes by signed ones.
pub(super) const ZERO: u8 = 128;
/// The inputs of a line.
pub(super) const LINE_INPUTS: usize = 8;
/// AVX2 adds four products in 16 bits, which would saturate or wrap. They fit if the four's positive
/// weights add up to no more than 128, and likewise the negative ones. This leaves 2 for rounding.
const LARGEST_GROUP: f32 = 125.99;
/// So that a row of zeros has a factor, and any factor a reciprocal.
const LARGEST_FACTOR: f32 = 1e30;

/// Each output's weights for four inputs, and then for the next four.
pub(super) type Int8Line = [[[i8; 4]; PANEL]; 2];

/// The first line of a panel.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Head {
    /// The sum of each output's integers.
    pub totals: [i32; PANEL],
    pub scales: [f32; PANEL],
}

/// A panel's lines, with its head.
pub(super) fn lines(inputs: usize) -> usize {
    1 + padded(inputs) / LINE_INPUTS
}

/// Zeros fill up the last block of inputs.
pub(super) fn padded(inputs: usize) -> usize {
    inputs.next_multiple_of(BLOCK)
}

/// Fills `panel` with `weights`, which are a row of `inputs` for each of its outputs.
pub(super) fn pack(
    weights: &[f32],
    inputs: usize,
    balance: Option<&Balance>,
    panel: &mut [Int8Line],
) {
    let mut row = vec![0.0; padded(inputs)];
    for (lane, weights) in weights.chunks(inputs).enumerate() {
        row[..inputs].copy_from_slice(weights);
        row[inputs..].fill(0.0);
        dispatch(RoundWeights { row: &mut row, balance, panel, lane });
    }
}

struct RoundWeights<'a> {
    row: &'a mut [f32],
    balance: Option<&'a Balance>,
    panel: &'a mut [Int8Line],
    lane: usize,
}

impl Vectorised for RoundWeights<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, _: impl Lanes) {
        let Self { row, balance, panel, lane } = self;
        if let Some(balance) = balance {
            balance.apply_to_weights(row);
        }
        hadamard::transform(row);
        let by_line = row.as_chunks::<LINE_INPUTS>().0;
        let mut largest = 0;
        for &[a, b, c, d, e, f, g, h] in by_line {
            largest = largest.max(group_size([a, b, e, f])).max(group_size([c, d, g, h]));
        }
        let (factor, mut total) = (factor(LARGEST_GROUP, largest), 0);
        for (line, weights) in panel[1..].iter_mut().zip(by_line) {
            let mut integers = [0; LINE_INPUTS];
            for (integer, weight) in integers.iter_mut().zip(weights) {
                *integer = round(weight * factor);
                total += i32::from(*integer);
            }
            [line[0][lane], line[1][lane]] = bytemuck::cast(integers);
        }
        let head: &mut Head = cast_mut(&mut panel[0]);
        // The scale also undoes that of the two transforms.
        (head.totals[lane], head.scales[lane]) = (total, factor.recip() / BLOCK as f32);
    }
}

/// The sum of the positive weights or of the negative ones, whichever is larger.
#[inline(always)]
fn group_size([a, b, c, d]: [f32; 4]) -> u32 {
    magnitude((a.abs() + b.abs() + c.abs() + d.abs() + (a + b + c + d).abs()) / 2.0)
}

/// The weights of one output, as they were rounded.
pub(super) fn unpack(panel: &[Int8Line], lane: usize, balance: Option<&Balance>, row: &mut [f32]) {
    let scale = cast_ref::<_, Head>(&panel[0]).scales[lane];
    let mut weights = Vec::with_capacity(padded(row.len()));
    for half in panel[1..lines(row.len())].as_flattened() {
        weights.extend(half[lane].map(|integer| f32::from(integer) * scale));
    }
    hadamard::transform(&mut weights);
    row.copy_from_slice(&weights[..row.len()]);
    if let Some(balance) = balance {
        balance.restore_weights(row);
    }
}

/// Fills `bytes` from `row`, which is [`padded`] and is overwritten. It gives their scale.
pub(super) fn activations(row: &mut [f32], bytes: &mut [u8]) -> f32 {
    struct Round<'a>(&'a mut [f32], &'a mut [u8]);
    impl Vectorised for Round<'_> {
        type Output = f32;

        #[inline(always)]
        fn run(self, _: impl Lanes) -> f32 {
            let Self(row, bytes) = self;
            hadamard::transform(row);
            let largest = row.iter().fold(0, |largest, &value| largest.max(magnitude(value)));
            let factor = factor(f32::from(i8::MAX), largest);
            for (byte, value) in bytes.iter_mut().zip(row) {
                *byte = ZERO.wrapping_add_signed(round(*value * factor));
            }
            factor.recip()
        }
    }
    dispatch(Round(row, bytes))
}

/// The bits of the absolute value. They sort as the magnitudes do, with NaN above all, where a
/// float's `max` would drop it.
#[inline(always)]
fn magnitude(value: f32) -> u32 {
    value.abs().to_bits()
}

/// What takes the [`magnitude`] `largest` to `limit`. Integers cannot hold NaN or infinity, so the
/// factor carries it to the results.
#[inline(always)]
fn factor(limit: f32, largest: u32) -> f32 {
    let largest = f32::from_bits(largest);
    if largest.is_finite() { (limit / largest).min(LARGEST_FACTOR) } else { f32::NAN }
}

/// To the nearest integer. Unlike a cast, this vectorises.
#[inline(always)]
fn round(value: f32) -> i8 {
    /// Adding this leaves the integer in the low bits.
    const ROUND: f32 = 12_582_912.0;

    (value + ROUND).to_bits() as i8
}
