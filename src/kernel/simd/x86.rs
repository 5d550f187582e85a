//! What x86-64 does better than the generic vector code.

use std::{
    arch::x86_64::{_MM_FROUND_NO_EXC, _MM_FROUND_TO_NEG_INF},
    f32::consts::{LOG2_E, SQRT_2},
};

use pulp::{
    Simd, cast, f32x8, f32x16,
    x86::{V3, V4},
};

use super::{Lanes, clamp_power, polynomial};

/// AVX2.
impl Lanes for V3 {
    type Simd = Self;

    #[inline(always)]
    fn simd(self) -> Self {
        self
    }

    /// A lookup of `2^(n / 4)` takes the place of two of the polynomial's terms.
    #[inline(always)]
    fn add_exp(self, sum: f32x8, power: f32x8) -> f32x8 {
        /// `2^(f / 4)` for `f` in `[-0.5, 0.5]`, highest power first. The relative error is 4e-7.
        const EXP2: [f32; 4] = [0.000_866_759_3, 0.015_021_938, 0.173_286_93, 1.0];
        /// Adding this rounds to an integer, and leaves that in the low bits.
        const ROUND: f32 = 12_582_912.0;
        /// The bits of `2^(n / 4)` for `n` from 0 to 3, less those that `n << 21` will add.
        const QUARTERS: [u32; 4] = [
            1f32.to_bits(),
            1.189_207_1f32.to_bits() - (1 << 21),
            SQRT_2.to_bits() - (2 << 21),
            1.681_792_9f32.to_bits() - (3 << 21),
        ];

        let (factor, round) = (self.splat_f32s(4.0 * LOG2_E), self.splat_f32s(ROUND));
        let power = clamp_power(self, power);
        let rounded = self.mul_add_f32s(power, factor, round);
        let fraction = self.mul_add_f32s(power, factor, self.sub_f32s(round, rounded));
        let quarter = self.avx._mm256_permutevar_ps(cast([QUARTERS; 2]), cast(rounded));
        let whole = self.avx2._mm256_slli_epi32::<21>(cast(rounded));
        let scale = cast(self.avx2._mm256_add_epi32(cast(quarter), whole));
        self.mul_add_f32s(polynomial(self, EXP2, fraction), scale, sum)
    }

    #[inline(always)]
    fn above(self, logits: &[f32; 32], cut: f32) -> u32 {
        let (vectors, cut): ([f32x8; 4], _) = (cast(*logits), self.splat_f32x8(cut));
        let mut bits = 0;
        for (i, vector) in vectors.into_iter().enumerate() {
            let passing = cast(self.cmp_gt_f32x8(vector, cut));
            bits |= (self.avx._mm256_movemask_ps(passing) as u32) << (8 * i);
        }
        bits
    }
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
