//! SiLU, and the tanh approximation of GELU.

use burn::tensor::Tensor;
use burn_flex::FlexTensor;
use pulp::Simd;

use super::{Kept, columns, record};
use crate::{
    kernel::simd::{Lanes, Vectorised, dispatch},
    models::{
        host::Host,
        transformer::{
            cpu::elementwise::{activate, by_rows, map_in_place, swish_divisor},
            layers::{Activation, Swish},
        },
    },
};

pub(crate) fn swish(swish: Swish, x: &Tensor<2>) -> Option<Tensor<2>> {
    record([x], |[x]| {
        let mut result = Host::new(x.clone());
        by_rows(result.values_mut(), columns(&x), |_, rows| {
            activate(Activation::Swish(swish), &mut [rows]);
        });
        (result.into_flex(), Operand { swish, x })
    })
}

#[derive(Clone, Debug)]
struct Operand {
    swish: Swish,
    x: FlexTensor,
}

impl Kept<1> for Operand {
    fn gradients(self, of_result: FlexTensor) -> [FlexTensor; 1] {
        let (width, gradient, mut x) = (columns(&self.x), Host::new(of_result), Host::new(self.x));
        by_rows(x.values_mut(), width, |first, x| {
            dispatch(Pass { swish: self.swish, x, gradient: &gradient.values()[first * width..] });
        });
        [x.into_flex()]
    }
}

/// Turns `x` into its gradient.
struct Pass<'a> {
    swish: Swish,
    x: &'a mut [f32],
    gradient: &'a [f32],
}

impl Vectorised for Pass<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, lanes: impl Lanes) {
        map_in_place(
            lanes.simd(),
            self.x,
            #[inline(always)]
            |x| slope(lanes, self.swish, x),
        );
        for (slope, gradient) in self.x.iter_mut().zip(self.gradient) {
            *slope *= gradient;
        }
    }
}

/// `s + s * (1 - s) * x * (linear + 3 * cubic * x^2)`, where `s` is the sigmoid.
#[inline(always)]
fn slope<S: Simd>(lanes: impl Lanes<Simd = S>, swish: Swish, x: S::f32s) -> S::f32s {
    let simd = lanes.simd();
    let one = simd.splat_f32s(1.0);
    let sigmoid = simd.div_f32s(one, swish_divisor(lanes, swish, x));
    let (cubic, linear) = (simd.splat_f32s(3.0 * swish.cubic), simd.splat_f32s(swish.linear));
    let inner = simd.mul_f32s(simd.mul_add_e_f32s(simd.mul_f32s(x, x), cubic, linear), x);
    simd.mul_add_e_f32s(simd.mul_f32s(sigmoid, simd.sub_f32s(one, sigmoid)), inner, sigmoid)
}
