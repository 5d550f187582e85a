//! The cross-entropy, whose gradient takes the place of the logits.

use pulp::Simd;

use crate::{
    kernel::{
        simd::{Lanes, Normaliser, Vectorised, dispatch},
        team,
    },
    models::transformer::cpu::elementwise::{VALUE_COST, map_in_place},
};

/// A row of logits that has NaN or +inf gives this.
const FAULTY: Normaliser = Normaliser { shift: f32::NAN, log_sum: f32::NAN };

/// The host fills no buckets, so every row has a target.
pub(super) fn cross_entropy(
    targets: &[u32],
    vocab: usize,
    weight: f32,
    logits: &mut [f32],
) -> Vec<f32> {
    let (mut losses, threads) =
        (vec![0.0; targets.len()], team::threads_for(logits.len() * VALUE_COST));
    let rows = logits.chunks_mut(vocab).zip(targets).zip(&mut losses).collect();
    team::run_all(rows, threads, |((logits, &target), loss)| {
        let chosen = logits[target as usize];
        let Normaliser { shift, log_sum } = dispatch(Softmax { logits, factor: weight });
        logits[target as usize] -= weight;
        *loss = (log_sum - (chosen - shift)) * weight;
    });
    losses
}

/// Turns logits into their probabilities, times `factor`.
pub(super) struct Softmax<'a> {
    pub logits: &'a mut [f32],
    pub factor: f32,
}

impl Vectorised for Softmax<'_> {
    type Output = Normaliser;

    #[inline(always)]
    fn run(self, lanes: impl Lanes) -> Normaliser {
        /// Less than this changes no gradient, and would lead to denormal numbers, which are slow.
        const LEAST: f32 = 1e-20;

        let (simd, normaliser) = (lanes.simd(), lanes.normaliser(self.logits).unwrap_or(FAULTY));
        let (shift, least) = (simd.splat_f32s(normaliser.shift), simd.splat_f32s(LEAST));
        let factor = simd.splat_f32s(self.factor * (-normaliser.log_sum).exp());
        map_in_place(
            simd,
            self.logits,
            #[inline(always)]
            |logits| simd.mul_f32s(lanes.add_exp(least, simd.sub_f32s(logits, shift)), factor),
        );
        normaliser
    }
}
