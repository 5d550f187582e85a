//! The steps between matmuls, each in one pass where tensor operations would take several.

use pulp::Simd;

use super::run_all;
use crate::{
    kernel::simd::{Lanes, Vectorised, dispatch},
    models::transformer::layers::Swish,
};

/// The values of one thread's turn.
const TURN: usize = 1 << 13;
/// An `exp` and a division, in multiplications of a matmul.
const SWISH_COST: usize = 32;

/// Normalises each part of `x` that is as long as `scale`.
pub(super) fn rms_norm(x: &[f32], scale: &[f32], epsilon: f32) -> Vec<f32> {
    struct Norm<'a> {
        x: &'a [f32],
        scale: &'a [f32],
        epsilon: f32,
    }
    impl Vectorised for Norm<'_> {
        type Output = Vec<f32>;

        #[inline(always)]
        fn run(self, lanes: impl Lanes) -> Vec<f32> {
            let mut result = Vec::with_capacity(self.x.len());
            for part in self.x.chunks_exact(self.scale.len()) {
                let variance = dot(lanes.simd(), part, part) / part.len() as f32;
                let factor = (variance + self.epsilon).sqrt().recip();
                result.extend(part.iter().zip(self.scale).map(|(x, scale)| x * factor * scale));
            }
            result
        }
    }
    dispatch(Norm { x, scale, epsilon })
}

#[inline(always)]
pub(super) fn dot<S: Simd>(simd: S, a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_rest), (b, b_rest)) = (S::as_simd_f32s(a), S::as_simd_f32s(b));
    let mut sums = simd.splat_f32s(0.0);
    for (&a, &b) in a.iter().zip(b) {
        sums = simd.mul_add_e_f32s(a, b, sums);
    }
    let mut sum = simd.reduce_sum_f32s(sums);
    for (a, b) in a_rest.iter().zip(b_rest) {
        sum += a * b;
    }
    sum
}

/// Rows of `x` are `width` long, and those of `cos` and `sin` are `half` of a head.
pub(super) fn rotate(x: &[f32], width: usize, cos: &[f32], sin: &[f32], half: usize) -> Vec<f32> {
    let mut result = x.to_vec();
    for (row, values) in result.chunks_exact_mut(width).enumerate() {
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
    result
}

/// The activation of `x`, times `factor` if there is one.
pub(super) fn swish(swish: Swish, x: &[f32], factor: Option<&[f32]>) -> Vec<f32> {
    let mut result = vec![0.0; x.len()];
    let mut turns = Vec::new();
    for (turn, result) in result.chunks_mut(TURN).enumerate() {
        let part = turn * TURN..turn * TURN + result.len();
        let factor = factor.map(|factor| &factor[part.clone()]);
        turns.push(SwishTurn { swish, x: &x[part], factor, result });
    }
    run_all(turns, x.len() * SWISH_COST, dispatch);
    result
}

struct SwishTurn<'a> {
    swish: Swish,
    x: &'a [f32],
    factor: Option<&'a [f32]>,
    result: &'a mut [f32],
}

impl Vectorised for SwishTurn<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, lanes: impl Lanes) {
        swish_slice(lanes, self.swish, self.x, self.result);
        for (result, factor) in self.result.iter_mut().zip(self.factor.unwrap_or_default()) {
            *result *= factor;
        }
    }
}

#[inline(always)]
fn swish_slice<S: Simd>(lanes: impl Lanes<Simd = S>, swish: Swish, x: &[f32], result: &mut [f32]) {
    let ((x, x_rest), (result, rest)) = (S::as_simd_f32s(x), S::as_mut_simd_f32s(result));
    for (result, &x) in result.iter_mut().zip(x) {
        *result = swish_vector(lanes, swish, x);
    }
    let simd = lanes.simd();
    simd.partial_store_f32s(rest, swish_vector(lanes, swish, simd.partial_load_f32s(x_rest)));
}

#[inline(always)]
fn swish_vector<S: Simd>(lanes: impl Lanes<Simd = S>, swish: Swish, x: S::f32s) -> S::f32s {
    let simd = lanes.simd();
    let (cubic, linear) = (simd.splat_f32s(-swish.cubic), simd.splat_f32s(-swish.linear));
    let exponent = simd.mul_f32s(simd.mul_add_e_f32s(simd.mul_f32s(x, x), cubic, linear), x);
    simd.div_f32s(x, lanes.add_exp(simd.splat_f32s(1.0), exponent))
}
