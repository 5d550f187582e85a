//! NEON, which every 64-bit Arm processor has.

use std::arch::aarch64::*;

use half::{bf16, f16};
use pulp::cast;

use super::{Kernel, PANEL, Vectors};

#[derive(Clone, Copy)]
pub(super) struct Neon;

impl Vectors for Neon {
    const ROWS: usize = 5;

    type Floats = [float32x4_t; 4];
    type Ints = [int32x4_t; 4];
    /// The first weight of every lane, and then the second.
    type Pairs = [[int16x4_t; 4]; 2];

    fn enable(self, work: impl Kernel) {
        work.run(self);
    }

    #[inline(always)]
    fn widen_f16(self, values: &[f16; PANEL]) -> Self::Floats {
        let quarters: [uint16x4_t; 4] = cast(*values);
        // SAFETY: the processor has NEON.
        quarters.map(|bits| unsafe { vcvt_f32_f16(vreinterpret_f16_u16(bits)) })
    }

    #[inline(always)]
    fn widen_bf16(self, values: &[[bf16; 2]; PANEL / 2]) -> Self::Floats {
        let [a, b]: [uint32x4_t; 2] = cast(*values);
        // SAFETY: the processor has NEON.
        cast(unsafe {
            let high = vdupq_n_u32(0xffff_0000);
            [vshlq_n_u32::<16>(a), vshlq_n_u32::<16>(b), vandq_u32(a, high), vandq_u32(b, high)]
        })
    }

    #[inline(always)]
    fn mul_add(self, x: f32, weights: Self::Floats, mut sums: Self::Floats) -> Self::Floats {
        for (sum, weights) in sums.iter_mut().zip(weights) {
            // SAFETY: the processor has NEON.
            *sum = unsafe { vfmaq_n_f32(*sum, weights, x) };
        }
        sums
    }

    #[inline(always)]
    fn widen_i8(self, values: &[[i8; 2]; PANEL]) -> Self::Pairs {
        let [a, b]: [int16x8_t; 2] = cast(*values);
        // SAFETY: the processor has NEON.
        cast(unsafe {
            let low = |pairs| vshrq_n_s16::<8>(vshlq_n_s16::<8>(pairs));
            [low(a), low(b), vshrq_n_s16::<8>(a), vshrq_n_s16::<8>(b)]
        })
    }

    #[inline(always)]
    fn dot_add(self, x: &[i16; 2], weights: Self::Pairs, mut sums: Self::Ints) -> Self::Ints {
        for (&x, weights) in x.iter().zip(weights) {
            for (sum, weights) in sums.iter_mut().zip(weights) {
                // SAFETY: the processor has NEON.
                *sum = unsafe { vmlal_n_s16(*sum, weights, x) };
            }
        }
        sums
    }
}
