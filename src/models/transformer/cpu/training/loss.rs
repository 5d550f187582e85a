//! The cross-entropy, whose gradient takes the place of the logits.

use burn::tensor::Tensor;
use burn_flex::FlexTensor;

use super::{Kept, columns, matrix, record};
use crate::{
    kernel::{
        log_probs::LogSumExp,
        simd::{Lanes, Normaliser, Vectorised, dispatch},
        team,
    },
    models::{
        host::Host,
        transformer::cpu::elementwise::{VALUE_COST, by_rows, map_in_place},
    },
};

/// A row of logits that has NaN or +inf gives this.
const FAULTY: Normaliser = Normaliser { shift: f32::NAN, log_sum: f32::NAN };

/// `[rows, 1]`: the loss of each row of `logits`, whose right token is in `wanted`.
pub(crate) fn cross_entropy(logits: &Tensor<2>, wanted: &[u32]) -> Option<Tensor<2>> {
    record([logits], |[logits]| {
        let (vocab, host) = (columns(&logits), Host::new(logits.clone()));
        let rows: Vec<_> = host.values().chunks(vocab).collect();
        let threads = team::threads_for(host.values().len() * VALUE_COST);
        let normalisers =
            team::map(rows.len(), threads, |row| dispatch(LogSumExp(rows[row])).unwrap_or(FAULTY));
        let mut losses = Vec::with_capacity(rows.len());
        for ((row, &token), norm) in rows.iter().zip(wanted).zip(&normalisers) {
            losses.push(norm.log_sum - (row[token as usize] - norm.shift));
        }
        (matrix(losses, 1), Scored { logits, normalisers, wanted: wanted.into() })
    })
}

#[derive(Clone, Debug)]
struct Scored {
    logits: FlexTensor,
    normalisers: Vec<Normaliser>,
    wanted: Vec<u32>,
}

impl Kept<1> for Scored {
    fn gradients(self, of_result: FlexTensor) -> [FlexTensor; 1] {
        let (vocab, factors) = (columns(&self.logits), Host::new(of_result));
        let mut logits = Host::new(self.logits);
        by_rows(logits.values_mut(), vocab, |first, rows| {
            for (row, logits) in (first..).zip(rows.chunks_mut(vocab)) {
                let (normaliser, factor) = (self.normalisers[row], factors.values()[row]);
                dispatch(Probabilities { logits, normaliser, factor });
                logits[self.wanted[row] as usize] -= factor;
            }
        });
        [logits.into_flex()]
    }
}

/// Turns logits into their probabilities, times `factor`.
struct Probabilities<'a> {
    logits: &'a mut [f32],
    normaliser: Normaliser,
    factor: f32,
}

impl Vectorised for Probabilities<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, lanes: impl Lanes) {
        use pulp::Simd;
        /// Less than this changes no gradient, and would lead to denormal numbers, which are slow.
        const LEAST: f32 = 1e-20;

        let simd = lanes.simd();
        let (shift, least) = (simd.splat_f32s(self.normaliser.shift), simd.splat_f32s(LEAST));
        let factor = simd.splat_f32s(self.factor * (-self.normaliser.log_sum).exp());
        map_in_place(
            simd,
            self.logits,
            #[inline(always)]
            |logits| simd.mul_f32s(lanes.add_exp(least, simd.sub_f32s(logits, shift)), factor),
        );
    }
}
