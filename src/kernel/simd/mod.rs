//! The vector loops that the CPU kernels share, for whichever instructions the processor has.

#[cfg(target_arch = "x86_64")]
mod x86;

use std::f32::consts::{LN_2, LOG2_E};

use pulp::Simd;

use crate::{
    kernel::plan::FLOOR,
    prefetch::{CACHE_LINE, prefetch_past},
};

/// A sum past this means that the shift was far below the largest logit, and precision is lost.
const LARGEST_SUM: f32 = 1e9;
/// Logits that are too many for the caches come late unless they are asked for this far ahead.
const BYTES_AHEAD: usize = 4096;
/// Summing in blocks of so many vectors keeps the rounding error of a long row small.
const SUM_BLOCK: usize = 128;
/// A shorter row gains nothing from [`Lanes::sum_exp_unshifted`].
const LONG_ROW: usize = 128;

#[cfg(feature = "retrieve")]
#[inline(always)]
pub(crate) fn dot<S: Simd>(simd: S, a: &[f32], b: &[f32]) -> f32 {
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

/// Turns a logit into a log-probability: `(logit - shift) * sharpness - log_sum`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Normaliser {
    pub shift: f32,
    pub log_sum: f32,
}

impl Normaliser {
    /// `parent` plus the log-probability of a logit that is above -inf.
    #[inline(always)]
    pub fn score(self, parent: f32, logit: f32, sharpness: f32) -> f32 {
        (parent + ((logit - self.shift) * sharpness - self.log_sum).min(0.0)).max(FLOOR)
    }

    /// A logit at or below this cannot score as much as `bar`. It errs low, by more than rounding can.
    #[inline(always)]
    pub fn cut(self, parent: f32, bar: f32) -> f32 {
        let slack = 1e-6 * (1.0 + bar.abs() + parent.abs() + self.shift.abs() + self.log_sum);
        bar - parent + self.log_sum + self.shift - slack
    }
}

/// Work that is compiled once per instruction set.
pub(crate) trait Vectorised {
    type Output;

    /// Must be `#[inline(always)]`, with all that it calls, to get the instruction set's features.
    fn run(self, lanes: impl Lanes) -> Self::Output;
}

pub(crate) fn dispatch<W: Vectorised>(work: W) -> W::Output {
    struct Anywhere<W>(W);
    impl<W: Vectorised> pulp::WithSimd for Anywhere<W> {
        type Output = W::Output;

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> W::Output {
            self.0.run(Generic(simd))
        }
    }

    #[cfg(target_arch = "x86_64")]
    {
        if let Some(simd) = pulp::x86::V4::try_new() {
            return simd.vectorize(
                #[inline(always)]
                || work.run(simd),
            );
        }
        match pulp::x86::V3::try_new() {
            Some(simd) => simd.vectorize(
                #[inline(always)]
                || work.run(simd),
            ),
            None => Simd::vectorize(pulp::Scalar::new(), Anywhere(work)),
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    pulp::Arch::new().dispatch(Anywhere(work))
}

pub(crate) trait Lanes: Copy {
    type Simd: Simd;

    fn simd(self) -> Self::Simd;

    /// `sum + e^power`. A power that is NaN or overflows gives NaN or more than [`LARGEST_SUM`].
    #[inline(always)]
    fn add_exp(self, sum: F32s<Self>, power: F32s<Self>) -> F32s<Self> {
        /// `2^f` for `f` in `[-0.5, 0.5]`, highest power first. The relative error is below 3e-7,
        /// and `2^0` is exactly 1.
        const EXP2: [f32; 6] = [0.001_326_47, 0.009_671_51, 0.055_507_34, 0.240_222_42, LN_2, 1.0];
        /// Adding this rounds to an integer, and leaves that plus the exponent's bias in the low bits.
        const ROUND: f32 = 12_582_912.0 + 127.0;

        let simd = self.simd();
        let (log2_e, round) = (simd.splat_f32s(LOG2_E), simd.splat_f32s(ROUND));
        let power = clamp_power(simd, power);
        let rounded = simd.mul_add_e_f32s(power, log2_e, round);
        let fraction = simd.mul_add_e_f32s(power, log2_e, simd.sub_f32s(round, rounded));
        let scale = simd.wrapping_dyn_shl_u32s(bytemuck::cast(rounded), simd.splat_u32s(23));
        simd.mul_add_e_f32s(polynomial(simd, EXP2, fraction), bytemuck::cast(scale), sum)
    }

    /// The sum of each logit's `exp`, if none is far from 0 and there is a quicker way than
    /// [`sum_exp`](Self::sum_exp). A sum that is not finite says nothing.
    #[inline(always)]
    fn sum_exp_unshifted(self, _logits: &[f32]) -> Option<f32> {
        None
    }

    /// A bit for each logit that is above `cut`.
    #[inline(always)]
    fn above(self, logits: &[f32; 32], cut: f32) -> u32 {
        // Nearly every block has none, and this test is the one that vectorises well.
        if !logits.iter().fold(false, |any, &logit| any | (logit > cut)) {
            return 0;
        }
        logits.iter().enumerate().fold(0, |bits, (i, &logit)| bits | u32::from(logit > cut) << i)
    }

    /// The log-sum-exp of `logits`, or `None` if one is NaN or +inf.
    ///
    /// Any shift near the largest logit is as good as the largest, so this takes the best of the
    /// first few and reads the row once. The sum shows when that guess was too low.
    #[inline(always)]
    fn normaliser(self, logits: &[f32]) -> Option<Normaliser> {
        // A masked row as a rule shows that in its first logits.
        let first = &logits[..logits.len().min(16)];
        if logits.len() >= LONG_ROW
            && first.iter().fold(true, |all, &logit| all & (logit > -80.0))
            && let Some(sum @ 1e-20..=f32::MAX) = self.sum_exp_unshifted(logits)
        {
            let log = f64::from(sum).ln();
            let shift = log as f32;
            return Some(Normaliser { shift, log_sum: (log - f64::from(shift)) as f32 });
        }
        let mut shift = self.max(first);
        let mut sum = self.sum_exp(logits, shift);
        if !(1.0..LARGEST_SUM).contains(&sum) {
            if !is_sound(logits) {
                return None;
            }
            shift = self.max(logits).max(f32::MIN);
            sum = self.sum_exp(logits, shift).max(1.0);
        }
        Some(Normaliser { shift, log_sum: sum.ln() })
    }

    #[inline(always)]
    fn max(self, logits: &[f32]) -> f32 {
        let simd = self.simd();
        let (vectors, rest) = Self::Simd::as_simd_f32s(logits);
        let mut top = simd.splat_f32s(f32::NEG_INFINITY);
        for &vector in vectors {
            top = simd.max_f32s(top, vector);
        }
        rest.iter().fold(simd.reduce_max_f32s(top), |top, &logit| top.max(logit))
    }

    #[inline(always)]
    fn sum_exp(self, logits: &[f32], shift: f32) -> f32 {
        let simd = self.simd();
        let (zero, shift) = (simd.splat_f32s(0.0), simd.splat_f32s(shift));
        let (vectors, rest) = Self::Simd::as_simd_f32s(logits);

        let mut total = zero;
        for block in vectors.chunks(SUM_BLOCK) {
            // More sums than two would spill out of AVX2's registers.
            let (fours, rest) = block.as_chunks::<4>();
            let (mut even, mut odd) = (zero, zero);
            for four in fours {
                prefetch_ahead(four);
                for &[first, second] in four.as_chunks().0 {
                    even = self.add_exp(even, simd.sub_f32s(first, shift));
                    odd = self.add_exp(odd, simd.sub_f32s(second, shift));
                }
            }
            for &last in rest {
                even = self.add_exp(even, simd.sub_f32s(last, shift));
            }
            total = simd.add_f32s(total, simd.add_f32s(even, odd));
        }
        if !rest.is_empty() {
            let mut padded = [simd.splat_f32s(f32::NEG_INFINITY)];
            bytemuck::cast_slice_mut(&mut padded)[..rest.len()].copy_from_slice(rest);
            total = self.add_exp(total, simd.sub_f32s(padded[0], shift));
        }
        simd.reduce_sum_f32s(total)
    }
}

/// Whether no logit is NaN or +inf.
#[inline(always)]
pub(crate) fn is_sound(logits: &[f32]) -> bool {
    // Lanes as wide as the floats, and no early exit, so that it vectorises.
    logits.iter().fold(1, |sound, &logit| sound & u32::from(logit < f32::INFINITY)) == 1
}

type F32s<L> = <<L as Lanes>::Simd as Simd>::f32s;

#[inline(always)]
fn prefetch_ahead<T>(logits: &T) {
    for line in 0..size_of::<T>() / CACHE_LINE {
        prefetch_past(logits, BYTES_AHEAD + line * CACHE_LINE);
    }
}

/// To where `exp` is a normal number.
#[inline(always)]
fn clamp_power<S: Simd>(simd: S, power: S::f32s) -> S::f32s {
    // In this order, a processor whose `min` drops NaN makes it the highest power.
    simd.max_f32s(simd.min_f32s(power, simd.splat_f32s(80.0)), simd.splat_f32s(-80.0))
}

#[inline(always)]
pub(crate) fn polynomial<S: Simd, const N: usize>(
    simd: S,
    coefficients: [f32; N],
    x: S::f32s,
) -> S::f32s {
    let mut value = simd.splat_f32s(coefficients[0]);
    for &coefficient in &coefficients[1..] {
        value = simd.mul_add_e_f32s(value, x, simd.splat_f32s(coefficient));
    }
    value
}

/// NEON, or no vectors at all.
#[derive(Clone, Copy)]
struct Generic<S>(S);

impl<S: Simd> Lanes for Generic<S> {
    type Simd = S;

    #[inline(always)]
    fn simd(self) -> S {
        self.0
    }
}

/// The least that any exact decoder must do: the log-sum-exp of each row, on this thread.
pub(crate) fn sum_of_log_sum_exps(logits: &[f32], columns: usize) -> f32 {
    struct Rows<'a>(std::slice::Chunks<'a, f32>);
    impl Vectorised for Rows<'_> {
        type Output = f32;

        #[inline(always)]
        fn run(self, lanes: impl Lanes) -> f32 {
            let mut total = 0.0;
            for row in self.0 {
                total += lanes.normaliser(row).map_or(f32::NAN, |it| it.shift + it.log_sum);
            }
            total
        }
    }
    dispatch(Rows(logits.chunks(columns)))
}

#[cfg(test)]
mod tests;
