//! The steps between matmuls, each in one pass where tensor operations would take several.

use std::f32::consts::FRAC_1_SQRT_2;

use pulp::Simd;

use crate::{
    kernel::{
        simd::{Lanes, Vectorised, dispatch, dot, polynomial},
        team,
    },
    models::transformer::layers::{Activation, Swish},
};

/// Reading and writing one value, in multiplications of a matmul.
pub(super) const VALUE_COST: usize = 8;

/// Shares out `values` in whole rows of `width`. `work` gets some, and the number of the first.
pub(super) fn by_rows(values: &mut [f32], width: usize, work: impl Fn(usize, &mut [f32]) + Sync) {
    let threads = team::threads_for(values.len() * VALUE_COST);
    let rows = (values.len() / width).div_ceil(threads).max(1);
    let turns = values.chunks_mut(rows * width).enumerate().collect();
    team::run_all(turns, threads, |(turn, values)| work(turn * rows, values));
}

/// Normalises each part of `x` that is as long as `scale`: by its root mean square, or with a
/// `shift` as a layer norm does.
pub(super) fn normalise(x: &[f32], scale: &[f32], shift: Option<&[f32]>, epsilon: f32) -> Vec<f32> {
    let mut result = vec![0.0; x.len()];
    by_rows(&mut result, scale.len(), |first, results| {
        dispatch(Norm { x: &x[first * scale.len()..], scale, shift, epsilon, results });
    });
    result
}

/// Normalises each row of `x` by its root mean square, on this thread.
pub(super) fn rms_norm_into(x: &[f32], scale: &[f32], epsilon: f32, results: &mut [f32]) {
    dispatch(Norm { x, scale, shift: None, epsilon, results });
}

struct Norm<'a> {
    x: &'a [f32],
    scale: &'a [f32],
    shift: Option<&'a [f32]>,
    epsilon: f32,
    results: &'a mut [f32],
}

impl Vectorised for Norm<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, lanes: impl Lanes) {
        let Self { x, scale, shift, epsilon, results } = self;
        let (simd, width) = (lanes.simd(), scale.len());
        let factor = |squares: f32| (squares / width as f32 + epsilon).sqrt().recip();
        for (part, result) in x.chunks(width).zip(results.chunks_mut(width)) {
            let Some(shift) = shift else {
                let factor = factor(dot(simd, part, part));
                for ((result, x), scale) in result.iter_mut().zip(part).zip(scale) {
                    *result = x * factor * scale;
                }
                continue;
            };
            let mean = sum(simd, part) / width as f32;
            for (result, x) in result.iter_mut().zip(part) {
                *result = x - mean;
            }
            let factor = factor(dot(simd, result, result));
            for ((result, scale), shift) in result.iter_mut().zip(scale).zip(shift) {
                *result = *result * factor * scale + shift;
            }
        }
    }
}

#[inline(always)]
pub(super) fn sum<S: Simd>(simd: S, values: &[f32]) -> f32 {
    let (vectors, rest) = S::as_simd_f32s(values);
    let mut sums = simd.partial_load_f32s(rest);
    for &vector in vectors {
        sums = simd.add_f32s(sums, vector);
    }
    simd.reduce_sum_f32s(sums)
}

/// Rows of `x` are `width` long, and those of `cos` and `sin` are `half` of a head.
pub(super) fn rotate(x: &mut [f32], width: usize, cos: &[f32], sin: &[f32], half: usize) {
    by_rows(x, width, |first_row, x| {
        for (row, values) in (first_row..).zip(x.chunks_exact_mut(width)) {
            let (cos, sin) = (&cos[row * half..][..half], &sin[row * half..][..half]);
            for head in values.chunks_exact_mut(2 * half) {
                let (first, second) = head.split_at_mut(half);
                for i in 0..half {
                    let (a, b) = (first[i], second[i]);
                    first[i] = a * cos[i] - b * sin[i];
                    second[i] = b * cos[i] + a * sin[i];
                }
            }
        }
    });
}

/// In place, on this thread.
pub(super) fn activate(activation: Activation, rows: &mut [&mut [f32]]) {
    struct Rows<'a, 'r>(Activation, &'a mut [&'r mut [f32]]);
    impl Vectorised for Rows<'_, '_> {
        type Output = ();

        #[inline(always)]
        fn run(self, lanes: impl Lanes) {
            for row in self.1 {
                map_in_place(
                    lanes.simd(),
                    row,
                    #[inline(always)]
                    |x| activated(lanes, self.0, x),
                );
            }
        }
    }
    dispatch(Rows(activation, rows));
}

#[inline(always)]
pub(super) fn map_in_place<S: Simd>(simd: S, values: &mut [f32], map: impl Fn(S::f32s) -> S::f32s) {
    let (vectors, rest) = S::as_mut_simd_f32s(values);
    for vector in vectors {
        *vector = map(*vector);
    }
    if !rest.is_empty() {
        let last = map(simd.partial_load_f32s(rest));
        simd.partial_store_f32s(rest, last);
    }
}

#[inline(always)]
fn activated<S: Simd>(lanes: impl Lanes<Simd = S>, activation: Activation, x: S::f32s) -> S::f32s {
    match activation {
        Activation::Relu => relu(lanes.simd(), x),
        Activation::Gelu => gelu(lanes, x),
        Activation::Swish(swish) => lanes.simd().div_f32s(x, swish_divisor(lanes, swish, x)),
    }
}

/// Not `max`, which may drop a NaN.
#[inline(always)]
fn relu<S: Simd>(simd: S, x: S::f32s) -> S::f32s {
    let zero = simd.splat_f32s(0.0);
    simd.select_f32s(simd.less_than_f32s(x, zero), zero, x)
}

/// One over the sigmoid.
#[inline(always)]
pub(super) fn swish_divisor<S: Simd>(
    lanes: impl Lanes<Simd = S>,
    swish: Swish,
    x: S::f32s,
) -> S::f32s {
    let simd = lanes.simd();
    let (cubic, linear) = (simd.splat_f32s(-swish.cubic), simd.splat_f32s(-swish.linear));
    let exponent = simd.mul_f32s(simd.mul_add_e_f32s(simd.mul_f32s(x, x), cubic, linear), x);
    lanes.add_exp(
        simd.splat_f32s(1.0),
        simd.min_f32s(exponent, simd.splat_f32s(Swish::HIGHEST_POWER)),
    )
}

#[inline(always)]
fn gelu<S: Simd>(lanes: impl Lanes<Simd = S>, x: S::f32s) -> S::f32s {
    let simd = lanes.simd();
    simd.mul_add_e_f32s(simd.neg_f32s(simd.abs_f32s(x)), normal_tail(lanes, x).0, relu(simd, x))
}

/// The share of the normal distribution that is above `|x|`, and `exp(-x^2 / 2)`. It is formula 7.1.26
/// of Abramowitz and Stegun, whose error is below 1.5e-7.
#[inline(always)]
pub(super) fn normal_tail<S: Simd>(lanes: impl Lanes<Simd = S>, x: S::f32s) -> (S::f32s, S::f32s) {
    const P: f32 = 0.327_591_1;
    /// Half of the formula's.
    const TAIL: [f32; 6] =
        [0.530_702_7, -0.726_576_03, 0.710_706_9, -0.142_248_36, 0.127_414_8, 0.0];

    let simd = lanes.simd();
    let (size, one) = (simd.abs_f32s(x), simd.splat_f32s(1.0));
    let t = simd.div_f32s(one, simd.mul_add_e_f32s(size, simd.splat_f32s(P * FRAC_1_SQRT_2), one));
    let minus_half = simd.mul_f32s(size, simd.splat_f32s(-0.5));
    // The 1e-20 keeps the far tail from denormal numbers, which are slow.
    let bell = lanes.add_exp(simd.splat_f32s(1e-20), simd.mul_f32s(minus_half, size));
    (simd.mul_f32s(polynomial(simd, TAIL, t), bell), bell)
}
