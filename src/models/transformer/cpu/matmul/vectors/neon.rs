//! NEON, which every 64-bit Arm processor has.

use std::arch::aarch64::*;

use half::{bf16, f16};
use pulp::cast;

use super::{Int8Line, Kernel, PANEL, Vectors, ZERO};

#[derive(Clone, Copy)]
pub(super) struct Neon;

impl Vectors for Neon {
    const ROWS: usize = 5;
    const INT_ROWS: usize = 4;
    /// NEON multiplies signed bytes.
    const EXCESS: i32 = 0;

    type Floats = [float32x4_t; 4];
    type Ints = [int32x4_t; 4];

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
    fn dot_add(self, x: &[[u8; 4]; 2], weights: &Int8Line, mut sums: Self::Ints) -> Self::Ints {
        let [first, second]: [[int8x16_t; 4]; 2] = cast(*weights);
        // SAFETY: the processor has NEON.
        unsafe {
            let signed = |x| cast(veorq_u8(cast(vdupq_n_u32(cast(x))), vdupq_n_u8(ZERO)));
            let x: [int8x16_t; 2] = [signed(x[0]), signed(x[1])];
            for ((sum, first), second) in sums.iter_mut().zip(first).zip(second) {
                let low = vmull_s8(vget_low_s8(x[0]), vget_low_s8(first));
                let low = vmlal_s8(low, vget_low_s8(x[1]), vget_low_s8(second));
                let high = vmlal_high_s8(vmull_high_s8(x[0], first), x[1], second);
                *sum = vpadalq_s16(*sum, vpaddq_s16(low, high));
            }
        }
        sums
    }

    #[inline(always)]
    fn scaled(self, sums: Self::Ints, scales: &[f32; PANEL]) -> Self::Floats {
        let mut results: Self::Floats = cast(*scales);
        for (result, sums) in results.iter_mut().zip(sums) {
            // SAFETY: the processor has NEON.
            *result = unsafe { vmulq_f32(vcvtq_f32_s32(sums), *result) };
        }
        results
    }
}
