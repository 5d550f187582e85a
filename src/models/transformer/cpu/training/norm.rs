//! Root-mean-square normalisation.

use burn::tensor::Tensor;
use burn_flex::FlexTensor;

use super::{Kept, columns, matrix, record};
use crate::{
    kernel::simd::{Lanes, Vectorised, dispatch, dot},
    models::{host::Host, transformer::cpu::elementwise::normalise},
};

/// Normalises each part of a row that is as long as `scale`.
pub(crate) fn rms_norm(x: &Tensor<2>, scale: &Tensor<1>, epsilon: f64) -> Option<Tensor<2>> {
    record([x, &scale.clone().unsqueeze()], |[x, scale]| {
        let (values, scales) = (Host::new(x.clone()), Host::new(scale.clone()));
        let result = normalise(values.values(), scales.values(), None, epsilon as f32);
        (matrix(result, columns(&x)), Operands { x, scale, epsilon: epsilon as f32 })
    })
}

#[derive(Clone, Debug)]
struct Operands {
    x: FlexTensor,
    scale: FlexTensor,
    epsilon: f32,
}

impl Kept<2> for Operands {
    fn gradients(self, of_result: FlexTensor) -> [FlexTensor; 2] {
        let [x, scale, mut gradient] = [self.x, self.scale, of_result].map(Host::new);
        let (x, scale, epsilon) = (x.values(), scale.values(), self.epsilon);
        let of_scale = dispatch(Pass { x, scale, epsilon, gradient: gradient.values_mut() });
        [gradient.into_flex(), matrix(of_scale, scale.len())]
    }
}

/// Turns the result's gradient into that of `x`, and gives that of the scale.
struct Pass<'a> {
    x: &'a [f32],
    scale: &'a [f32],
    epsilon: f32,
    gradient: &'a mut [f32],
}

impl Vectorised for Pass<'_> {
    type Output = Vec<f32>;

    #[inline(always)]
    fn run(self, lanes: impl Lanes) -> Vec<f32> {
        let (simd, width) = (lanes.simd(), self.scale.len());
        let mut of_scale = vec![0.0; width];
        for (x, gradient) in self.x.chunks_exact(width).zip(self.gradient.chunks_exact_mut(width)) {
            let factor = (dot(simd, x, x) / width as f32 + self.epsilon).sqrt().recip();
            for at in 0..width {
                of_scale[at] += gradient[at] * x[at] * factor;
                gradient[at] *= self.scale[at] * factor;
            }
            // The part of the gradient that points along `x` would only change what is divided out.
            let along = dot(simd, gradient, x) / width as f32 * factor * factor;
            for at in 0..width {
                gradient[at] -= along * x[at];
            }
        }
        of_scale
    }
}
