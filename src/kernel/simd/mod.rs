//! The two vector loops of the kernel, for whichever instructions the processor has.

use std::f32::consts::{LN_2, LOG2_E};

use pulp::Simd;

use crate::kernel::plan::FLOOR;

/// `2^f` for `f` in `[0, 1]`, highest power first. The relative error is below 2e-7, and `2^0` is
/// exactly 1.
const EXP2: [f32; 6] = [0.001_867_13, 0.009_017_03, 0.055_799_91, 0.240_164_44, 0.693_151_3, 1.0];

/// A sum past this means that the shift was far below the largest logit, and precision is lost.
const LARGEST_SUM: f32 = 1e9;

/// Turns a logit into a log-probability: `(logit - shift) * sharpness - log_sum`.
#[derive(Clone, Copy)]
pub(super) struct Normaliser {
    pub shift: f32,
    pub log_sum: f32,
}

impl Normaliser {
    /// `parent` plus the log-probability of a logit that is above -inf.
    #[inline(always)]
    pub fn score(self, parent: f32, logit: f32, sharpness: f32) -> f32 {
        (parent + ((logit - self.shift) * sharpness - self.log_sum).min(0.0)).max(FLOOR)
    }

    /// A logit at or below this cannot score above `bar`. It errs low, by more than rounding can.
    #[inline(always)]
    pub fn cut(self, parent: f32, bar: f32) -> f32 {
        let slack = 1e-6 * (1.0 - bar - parent + self.shift.abs() + self.log_sum);
        bar - parent + self.log_sum + self.shift - slack
    }
}

/// Work that is compiled once per instruction set.
pub(super) trait Vectorised {
    type Output;

    /// Must be `#[inline(always)]`, with all that it calls, to get the instruction set's features.
    fn run(self, lanes: impl Lanes) -> Self::Output;
}

pub(super) fn dispatch<W: Vectorised>(work: W) -> W::Output {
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
            Some(simd) => Simd::vectorize(simd, Anywhere(work)),
            None => Simd::vectorize(pulp::Scalar::new(), Anywhere(work)),
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    pulp::Arch::new().dispatch(Anywhere(work))
}

pub(super) trait Lanes: Copy {
    type Simd: Simd;

    fn simd(self) -> Self::Simd;

    /// `sum + 2^power`. NaN stays NaN, and a power that overflows gives at least 2^126.
    fn add_exp2(self, sum: F32s<Self>, power: F32s<Self>) -> F32s<Self>;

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
        let mut shift = self.max(&logits[..logits.len().min(16)]);
        let mut sum = self.sum_exp(logits, shift);
        if !(1.0..LARGEST_SUM).contains(&sum) {
            if logits.iter().fold(false, |bad, &x| bad | x.is_nan() | (x == f32::INFINITY)) {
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
        // Summing in blocks keeps the rounding error of a long row small.
        for block in vectors.chunks(256) {
            let (quads, singles) = block.as_chunks::<4>();
            let mut sums = [zero; 4];
            for quad in quads {
                for (sum, &vector) in sums.iter_mut().zip(quad) {
                    *sum = self.add_exp(*sum, vector, shift);
                }
            }
            for (sum, &vector) in sums.iter_mut().zip(singles) {
                *sum = self.add_exp(*sum, vector, shift);
            }
            let halves = (simd.add_f32s(sums[0], sums[1]), simd.add_f32s(sums[2], sums[3]));
            total = simd.add_f32s(total, simd.add_f32s(halves.0, halves.1));
        }
        if !rest.is_empty() {
            let mut padded = [simd.splat_f32s(f32::NEG_INFINITY)];
            bytemuck::cast_slice_mut(&mut padded)[..rest.len()].copy_from_slice(rest);
            total = self.add_exp(total, padded[0], shift);
        }
        simd.reduce_sum_f32s(total)
    }

    #[inline(always)]
    fn add_exp(self, sum: F32s<Self>, logits: F32s<Self>, shift: F32s<Self>) -> F32s<Self> {
        let simd = self.simd();
        self.add_exp2(sum, simd.mul_f32s(simd.sub_f32s(logits, shift), simd.splat_f32s(LOG2_E)))
    }
}

type F32s<L> = <<L as Lanes>::Simd as Simd>::f32s;

#[inline(always)]
fn polynomial<S: Simd>(simd: S, coefficients: [f32; 6], x: S::f32s) -> S::f32s {
    let mut value = simd.splat_f32s(coefficients[0]);
    for &coefficient in &coefficients[1..] {
        value = simd.mul_add_e_f32s(value, x, simd.splat_f32s(coefficient));
    }
    value
}

/// AVX2, NEON or no vectors at all.
#[derive(Clone, Copy)]
struct Generic<S>(S);

impl<S: Simd> Lanes for Generic<S> {
    type Simd = S;

    #[inline(always)]
    fn simd(self) -> S {
        self.0
    }

    #[inline(always)]
    fn add_exp2(self, sum: S::f32s, power: S::f32s) -> S::f32s {
        /// `2^f` for `f` in `[-0.5, 0.5]`, as accurate as [`EXP2`].
        const CENTRED: [f32; 6] =
            [0.001_326_47, 0.009_671_51, 0.055_507_34, 0.240_222_42, LN_2, 1.0];
        /// Adding this rounds to an integer, and leaves that plus the exponent's bias in the low bits.
        const ROUND: f32 = 12_582_912.0 + 127.0;

        let simd = self.0;
        let (lowest, round) = (simd.splat_f32s(-120.0), simd.splat_f32s(ROUND));
        // A select, because `max` would hide NaN on some processors.
        let power = simd.select_f32s(simd.less_than_f32s(power, lowest), lowest, power);
        let rounded = simd.add_f32s(simd.min_f32s(power, simd.splat_f32s(127.0)), round);
        let fraction = simd.sub_f32s(power, simd.sub_f32s(rounded, round));
        let scale = simd.wrapping_dyn_shl_u32s(bytemuck::cast(rounded), simd.splat_u32s(23));
        simd.mul_add_e_f32s(polynomial(simd, CENTRED, fraction), bytemuck::cast(scale), sum)
    }
}

/// AVX-512 splits and rebuilds a float in one instruction each, and compares into a bit mask.
#[cfg(target_arch = "x86_64")]
impl Lanes for pulp::x86::V4 {
    type Simd = Self;

    #[inline(always)]
    fn simd(self) -> Self {
        self
    }

    #[inline(always)]
    fn add_exp2(self, sum: pulp::f32x16, power: pulp::f32x16) -> pulp::f32x16 {
        use std::arch::x86_64::{_MM_FROUND_NO_EXC, _MM_FROUND_TO_NEG_INF};

        use pulp::cast;
        const DOWN: i32 = _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC;
        // An infinite power has the fraction 0, so it gives 0 or infinity and not NaN.
        let fraction = cast(self.avx512dq._mm512_reduce_ps::<DOWN>(cast(power)));
        let mantissa = cast(polynomial(self, EXP2, fraction));
        self.add_f32s(sum, cast(self.avx512f._mm512_scalef_ps(mantissa, cast(power))))
    }

    #[inline(always)]
    fn above(self, logits: &[f32; 32], cut: f32) -> u32 {
        let [low, high]: [pulp::f32x16; 2] = pulp::cast(*logits);
        let cut = self.splat_f32x16(cut);
        u32::from(self.cmp_gt_f32x16(low, cut).0) | u32::from(self.cmp_gt_f32x16(high, cut).0) << 16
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
