//! The backward pass of an RMS norm or a layer norm.

use super::CpuKernels;
use crate::{
    kernel::{
        simd::{Lanes, Vectorised, dispatch, dot},
        team,
    },
    models::transformer::{
        cpu::elementwise::{VALUE_COST, sum},
        training::kernels::Normalising,
    },
};

pub(super) fn back(norm: &Normalising<CpuKernels>, values: &mut [f32], gradient: &mut [f32]) {
    let (width, threads) = (norm.scale.len(), team::threads_for(values.len() * VALUE_COST));
    let length = (values.len() / width).div_ceil(threads) * width;
    let turns = values.chunks_mut(length).zip(gradient.chunks_mut(length));
    let turns = turns.map(|(values, gradient)| Turn { norm, values, gradient });
    team::run_all(turns.collect(), threads, dispatch);
}

struct Turn<'a> {
    norm: &'a Normalising<'a, CpuKernels>,
    values: &'a mut [f32],
    gradient: &'a mut [f32],
}

impl Vectorised for Turn<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, lanes: impl Lanes) {
        let &Normalising { scale, shift, epsilon } = self.norm;
        let (simd, width) = (lanes.simd(), scale.len());
        let mut scaled = vec![0.0; width];
        for (x, gradient) in self.values.chunks_mut(width).zip(self.gradient.chunks_mut(width)) {
            for ((scaled, gradient), scale) in scaled.iter_mut().zip(&*gradient).zip(scale) {
                *scaled = gradient * scale;
            }
            // The parts of the gradient that would only change what the norm takes out.
            let mut common = 0.0;
            if shift.is_some() {
                let mean = sum(simd, x) / width as f32;
                x.iter_mut().for_each(|x| *x -= mean);
                common = sum(simd, &scaled) / width as f32;
            }
            let inverse = (dot(simd, x, x) / width as f32 + epsilon).sqrt().recip();
            let along = dot(simd, &scaled, x) * inverse / width as f32;
            for ((x, gradient), scaled) in x.iter_mut().zip(gradient).zip(&scaled) {
                let normed = *x * inverse;
                *x = *gradient * normed;
                *gradient = (scaled - common - along * normed) * inverse;
            }
        }
    }
}
