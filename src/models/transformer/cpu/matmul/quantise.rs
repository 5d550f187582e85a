//! Floats as integers and a scale: weights in 8 bits, and activations in 16.
//!
//! A language model's rows have a few values that are thousands of times the others, which in 8 bits
//! would round those to zero. 16 bits keep them, and cost AVX2 little: its byte multiply saturates,
//! and needs a second multiply to widen its sums, where the 16-bit one is exact.

use crate::kernel::simd::{Lanes, Vectorised, dispatch};

const LARGEST_WEIGHT: f32 = i8::MAX as f32;
/// So that a row of zeros has a factor, and any factor a reciprocal.
const LARGEST_FACTOR: f32 = 1e30;

/// What to multiply the weights of one output by, before they are rounded.
pub(super) fn weight_factor(weights: &[f32]) -> f32 {
    let size = dispatch(Measure(weights));
    size.if_finite(LARGEST_WEIGHT / size.largest)
}

/// Fills `integers`, and gives what to multiply them by to get `row` back.
pub(super) fn activations(row: &[f32], integers: &mut [i16]) -> f32 {
    struct Round<'a>(&'a [f32], f32, &'a mut [i16]);
    impl Vectorised for Round<'_> {
        type Output = ();

        #[inline(always)]
        fn run(self, _: impl Lanes) {
            let Self(row, factor, integers) = self;
            for (integer, &value) in integers.iter_mut().zip(row) {
                *integer = round(value * factor);
            }
        }
    }

    // The integers' magnitudes add up to no more than this, so that no weights can overflow a sum.
    // Rounding adds at most a half to each, and the rest of the margin is for the error of `total`.
    let budget = 0.99 * i32::MAX as f32 / LARGEST_WEIGHT - row.len() as f32;
    let size = dispatch(Measure(row));
    let factor = size.if_finite((f32::from(i16::MAX) / size.largest).min(budget / size.total));
    dispatch(Round(row, factor, integers));
    factor.recip()
}

/// To the nearest integer. Unlike a cast, this vectorises.
#[inline(always)]
pub(super) fn round(value: f32) -> i16 {
    /// Adding this leaves the integer in the low bits.
    const ROUND: f32 = 12_582_912.0;

    (value + ROUND).to_bits() as i16
}

/// Of the magnitudes of some values.
#[derive(Clone, Copy)]
struct Size {
    largest: f32,
    total: f32,
}

impl Size {
    /// Integers cannot hold NaN or infinity, so the factor carries it to the results.
    fn if_finite(self, factor: f32) -> f32 {
        if self.total.is_finite() { factor.min(LARGEST_FACTOR) } else { f32::NAN }
    }
}

struct Measure<'a>(&'a [f32]);

impl Vectorised for Measure<'_> {
    type Output = Size;

    #[inline(always)]
    fn run(self, lanes: impl Lanes) -> Size {
        measure(lanes.simd(), self.0)
    }
}

#[inline(always)]
fn measure<S: pulp::Simd>(simd: S, values: &[f32]) -> Size {
    let (vectors, rest) = S::as_simd_f32s(values);
    let mut largest = simd.abs_f32s(simd.partial_load_f32s(rest));
    let mut total = largest;
    for &vector in vectors {
        let magnitude = simd.abs_f32s(vector);
        largest = simd.max_f32s(largest, magnitude);
        total = simd.add_f32s(total, magnitude);
    }
    Size { largest: simd.reduce_max_f32s(largest), total: simd.reduce_sum_f32s(total) }
}
