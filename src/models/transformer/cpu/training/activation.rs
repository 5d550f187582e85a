//! A feed-forward layer's activation, with its gate and its dropout.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use pulp::Simd;

use super::{CpuKernels, drop_out};
use crate::{
    kernel::{
        dropout::Mask,
        simd::{Lanes, Vectorised, dispatch},
    },
    models::transformer::{
        cpu::elementwise::{activate, by_rows, map_in_place, normal_tail, swish_divisor},
        layers::Activation,
        training::kernels::Gated,
    },
    pages,
};

/// The values that go through all the steps together, and so stay in the cache.
const RUN: usize = 2048;

pub(super) fn forward(activation: Activation, mask: Mask, gated: &Gated<CpuKernels>) -> Vec<f32> {
    let mut hidden = pages::zeros(gated.gate.len());
    in_runs(&mut hidden, |first, hidden| {
        hidden.copy_from_slice(&gated.gate[first..][..hidden.len()]);
        activate(activation, &mut [hidden]);
        drop_out(mask.skipping(first), hidden);
        gated.up.iter().for_each(|up| multiply(hidden, &up[first..]));
    });
    hidden
}

pub(super) fn back(
    activation: Activation,
    mask: Mask,
    gradient: &[f32],
    gated: &mut Gated<CpuKernels>,
) {
    let Gated { gate, up } = gated;
    // Each of the two gradients needs the other's values.
    let mut of_up = up.as_ref().map(|_| gate.clone());
    in_runs(gate, |first, gate| {
        dispatch(Slopes(activation, gate));
        drop_out(mask.skipping(first), gate);
        multiply(gate, &gradient[first..]);
        up.iter().for_each(|up| multiply(gate, &up[first..]));
    });
    if let Some(of_up) = &mut of_up {
        in_runs(of_up, |first, values| {
            activate(activation, &mut [values]);
            drop_out(mask.skipping(first), values);
            multiply(values, &gradient[first..]);
        });
    }
    *up = of_up;
}

/// `work` gets some of `values`, and the number of the first.
fn in_runs(values: &mut [f32], work: impl Fn(usize, &mut [f32]) + Sync) {
    by_rows(values, 1, |first, values| {
        for (run, first) in values.chunks_mut(RUN).zip((first..).step_by(RUN)) {
            work(first, run);
        }
    });
}

fn multiply(values: &mut [f32], factors: &[f32]) {
    for (value, factor) in values.iter_mut().zip(factors) {
        *value *= factor;
    }
}

/// Turns each value into the activation's slope there.
struct Slopes<'a>(Activation, &'a mut [f32]);

impl Vectorised for Slopes<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, lanes: impl Lanes) {
        map_in_place(
            lanes.simd(),
            self.1,
            #[inline(always)]
            |x| slope(lanes, self.0, x),
        );
    }
}

#[inline(always)]
fn slope<S: Simd>(lanes: impl Lanes<Simd = S>, activation: Activation, x: S::f32s) -> S::f32s {
    let simd = lanes.simd();
    let (zero, one) = (simd.splat_f32s(0.0), simd.splat_f32s(1.0));
    let is_positive = simd.less_than_f32s(zero, x);
    match activation {
        Activation::Relu => simd.select_f32s(is_positive, one, zero),
        // The normal distribution, plus `x` times its density.
        Activation::Gelu => {
            let (tail, bell) = normal_tail(lanes, x);
            let density =
                simd.mul_f32s(bell, simd.splat_f32s(0.5 * FRAC_1_SQRT_2 * FRAC_2_SQRT_PI));
            simd.mul_add_e_f32s(
                x,
                density,
                simd.select_f32s(is_positive, simd.sub_f32s(one, tail), tail),
            )
        }
        // `s + s * (1 - s) * x * (linear + 3 * cubic * x^2)`, where `s` is the sigmoid.
        Activation::Swish(swish) => {
            let sigmoid = simd.div_f32s(one, swish_divisor(lanes, swish, x));
            let (cubic, linear) =
                (simd.splat_f32s(3.0 * swish.cubic), simd.splat_f32s(swish.linear));
            let inner = simd.mul_f32s(simd.mul_add_e_f32s(simd.mul_f32s(x, x), cubic, linear), x);
            simd.mul_add_e_f32s(simd.mul_f32s(sigmoid, simd.sub_f32s(one, sigmoid)), inner, sigmoid)
        }
    }
}
