//! What x86-64 does better than the generic vector code.

use std::{
    arch::x86_64::{_MM_FROUND_NO_EXC, _MM_FROUND_TO_NEG_INF},
    f32::consts::{LOG2_E, SQRT_2},
};

use pulp::{
    Simd, cast, f32x8, f32x16,
    x86::{V3, V4},
};

use super::{Lanes, SUM_BLOCK, clamp_power, polynomial, prefetch_ahead};

/// AVX2.
impl Lanes for V3 {
    type Simd = Self;

    #[inline(always)]
    fn simd(self) -> Self {
        self
    }

    #[inline(always)]
    fn add_exp(self, sum: f32x8, power: f32x8) -> f32x8 {
        add_exp_unchecked(self, sum, clamp_power(self, power)).0
    }

    /// Here the shift and the clamps would be a quarter of the work.
    #[inline(always)]
    fn sum_exp_unshifted(self, logits: &[f32]) -> Option<f32> {
        /// Of a float's bits, the one that says that its magnitude is 2 or more.
        const TWO_OR_MORE: u32 = 1 << 30;

        let (vectors, rest) = Self::as_simd_f32s(logits);
        let zero = self.splat_f32s(0.0);
        let (mut total, mut all_steps) = (zero, zero);
        for block in vectors.chunks(SUM_BLOCK) {
            let (fours, single) = block.as_chunks::<4>();
            let mut sums = [zero; 2];
            let mut steps;
            for four in fours {
                prefetch_ahead(four);
                for (at, &logits) in four.iter().enumerate() {
                    (sums[at % 2], steps) = add_exp_unchecked(self, sums[at % 2], logits);
                    all_steps = self.or_f32x8(all_steps, steps);
                }
            }
            for &logits in single {
                (sums[0], steps) = add_exp_unchecked(self, sums[0], logits);
                all_steps = self.or_f32x8(all_steps, steps);
            }
            let too_far = cast(self.splat_u32s(TWO_OR_MORE));
            if self.avx._mm256_testz_si256(cast(all_steps), too_far) == 0 {
                return None;
            }
            total = self.add_f32s(total, self.add_f32s(sums[0], sums[1]));
        }
        Some(rest.iter().fold(self.reduce_sum_f32s(total), |sum, logit| sum + logit.exp()))
    }

    #[inline(always)]
    fn above(self, logits: &[f32; 32], cut: f32) -> u32 {
        let ([a, b, c, d], cut): ([f32x8; 4], _) = (cast(*logits), self.splat_f32x8(cut));
        let avx2 = self.avx2;
        let low = avx2
            ._mm256_packs_epi32(cast(self.cmp_gt_f32x8(a, cut)), cast(self.cmp_gt_f32x8(b, cut)));
        let high = avx2
            ._mm256_packs_epi32(cast(self.cmp_gt_f32x8(c, cut)), cast(self.cmp_gt_f32x8(d, cut)));
        // Packing works within each half of a vector, which leaves the groups of four out of order.
        let order = cast([0, 4, 1, 5, 2, 6, 3, 7]);
        let bytes = avx2._mm256_permutevar8x32_epi32(avx2._mm256_packs_epi16(low, high), order);
        avx2._mm256_movemask_epi8(bytes) as u32
    }
}

/// `sum + e^power`, and minus the power in steps of `64 ln 2`. While those are fewer than 2, the sum is
/// right or else not finite.
///
/// The power is split into `n` quarters of a doubling, which are looked up, and a rest so small that
/// a cubic will do.
#[inline(always)]
fn add_exp_unchecked(simd: V3, sum: f32x8, power: f32x8) -> (f32x8, f32x8) {
    /// `2^(64 f)` for `f` within 1/512 of 0, highest power first. The relative error is 4e-7.
    const EXP2: [f32; 4] = [14_541.808, 984.477_7, 44.361_454, 1.0];
    /// Adding this rounds to a multiple of 1/256, and leaves `n` in the low bits.
    const ROUND: f32 = 49_152.0;
    /// The bits of `2^(n / 4)` for `n` from 0 to 3, less those that `n << 21` will add.
    const QUARTERS: [u32; 4] = [
        1f32.to_bits(),
        1.189_207_1f32.to_bits() - (1 << 21),
        SQRT_2.to_bits() - (2 << 21),
        1.681_792_9f32.to_bits() - (3 << 21),
    ];

    let (factor, round) = (simd.splat_f32s(LOG2_E / 64.0), simd.splat_f32s(ROUND));
    let rounded = simd.mul_add_f32s(power, factor, round);
    let steps = simd.sub_f32s(round, rounded);
    let rest = simd.mul_add_f32s(power, factor, steps);
    let quarter = simd.avx._mm256_permutevar_ps(cast([QUARTERS; 2]), cast(rounded));
    let doublings = simd.avx2._mm256_slli_epi32::<21>(cast(rounded));
    let scale = cast(simd.avx2._mm256_add_epi32(cast(quarter), doublings));
    (simd.mul_add_f32s(polynomial(simd, EXP2, rest), scale, sum), steps)
}

/// AVX-512 splits and rebuilds a float in one instruction each, and compares into a bit mask.
impl Lanes for V4 {
    type Simd = Self;

    #[inline(always)]
    fn simd(self) -> Self {
        self
    }

    #[inline(always)]
    fn add_exp(self, sum: f32x16, power: f32x16) -> f32x16 {
        /// `2^f` for `f` in `[0, 1]`, highest power first. The relative error is below 2e-7.
        const EXP2: [f32; 6] =
            [0.001_867_13, 0.009_017_03, 0.055_799_91, 0.240_164_44, 0.693_151_3, 1.0];
        const DOWN: i32 = _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC;

        let power = cast(self.mul_f32s(power, self.splat_f32s(LOG2_E)));
        // An infinite power has the fraction 0, so it gives 0 or infinity and not NaN.
        let fraction = cast(self.avx512dq._mm512_reduce_ps::<DOWN>(power));
        let mantissa = cast(polynomial(self, EXP2, fraction));
        self.add_f32s(sum, cast(self.avx512f._mm512_scalef_ps(mantissa, power)))
    }

    #[inline(always)]
    fn above(self, logits: &[f32; 32], cut: f32) -> u32 {
        let [low, high]: [f32x16; 2] = cast(*logits);
        let cut = self.splat_f32x16(cut);
        u32::from(self.cmp_gt_f32x16(low, cut).0) | u32::from(self.cmp_gt_f32x16(high, cut).0) << 16
    }
}
