//! AVX2 and AVX-512, each with or without VNNI, which multiplies and adds integers in one step.

use std::arch::{is_x86_feature_detected as has, x86_64::*};

use half::{bf16, f16};
use pulp::{
    cast,
    x86::{V3, V4},
};

use super::{Int8Line, Kernel, PANEL, Vectors};

/// The bits of a 32-bit lane that hold its second bf16.
const HIGH_HALF: i32 = -1 << 16;

#[derive(Clone, Copy, Debug)]
pub(in super::super) enum Set {
    Avx512Vnni(Avx512<true>),
    Avx512(Avx512<false>),
    Avx2Vnni(Avx2<true>),
    Avx2(Avx2<false>),
}

impl Set {
    pub fn all() -> impl Iterator<Item = Self> {
        let (avx2, avx512) = (V3::try_new().filter(|_| has!("f16c")), V4::try_new());
        let sets = [
            avx512.filter(|_| has!("avx512vnni")).map(|simd| Self::Avx512Vnni(Avx512(simd))),
            avx512.map(|simd| Self::Avx512(Avx512(simd))),
            avx2.filter(|_| has!("avxvnni")).map(|simd| Self::Avx2Vnni(Avx2(simd))),
            avx2.map(|simd| Self::Avx2(Avx2(simd))),
        ];
        sets.into_iter().flatten()
    }

    pub fn run(self, work: impl Kernel) {
        match self {
            Self::Avx512Vnni(vectors) => vectors.enable(work),
            Self::Avx512(vectors) => vectors.enable(work),
            Self::Avx2Vnni(vectors) => vectors.enable(work),
            Self::Avx2(vectors) => vectors.enable(work),
        }
    }
}

/// Only [`Set::all`] makes one, if the processor has F16C too, and AVX-VNNI where `VNNI` says so.
#[derive(Clone, Copy, Debug)]
pub(in super::super) struct Avx2<const VNNI: bool>(V3);

impl<const VNNI: bool> Vectors for Avx2<VNNI> {
    const ROWS: usize = 6;
    const INT_ROWS: usize = if VNNI { 5 } else { 4 };

    type Floats = [__m256; 2];
    type Ints = [__m256i; 2];

    fn enable(self, work: impl Kernel) {
        #[target_feature(enable = "avx2,fma,f16c,avxvnni")]
        fn with_vnni(vectors: impl Vectors, work: impl Kernel) {
            work.run(vectors);
        }
        #[target_feature(enable = "avx2,fma,f16c")]
        fn without(vectors: impl Vectors, work: impl Kernel) {
            work.run(vectors);
        }
        // SAFETY: `self` proves that the processor has these features.
        unsafe { if VNNI { with_vnni(self, work) } else { without(self, work) } }
    }

    #[inline(always)]
    fn widen_f16(self, values: &[f16; PANEL]) -> Self::Floats {
        let [low, high] = cast(*values);
        // SAFETY: `self` proves that the processor has F16C.
        unsafe { [_mm256_cvtph_ps(low), _mm256_cvtph_ps(high)] }
    }

    #[inline(always)]
    fn widen_bf16(self, values: &[[bf16; 2]; PANEL / 2]) -> Self::Floats {
        let (V3 { avx, avx2, .. }, pairs) = (self.0, cast(*values));
        let high = avx2._mm256_and_si256(pairs, avx._mm256_set1_epi32(HIGH_HALF));
        cast([avx2._mm256_slli_epi32::<16>(pairs), high])
    }

    #[inline(always)]
    fn mul_add(self, x: f32, weights: Self::Floats, sums: Self::Floats) -> Self::Floats {
        let (fma, x) = (self.0.fma, self.0.avx._mm256_set1_ps(x));
        [fma._mm256_fmadd_ps(x, weights[0], sums[0]), fma._mm256_fmadd_ps(x, weights[1], sums[1])]
    }

    #[inline(always)]
    fn dot_add(self, x: &[[u8; 4]; 2], weights: &Int8Line, mut sums: Self::Ints) -> Self::Ints {
        let V3 { avx, avx2, .. } = self.0;
        let x = [avx._mm256_set1_epi32(cast(x[0])), avx._mm256_set1_epi32(cast(x[1]))];
        let [first, second]: [[__m256i; 2]; 2] = cast(*weights);
        for half in 0..2 {
            sums[half] = if VNNI {
                // SAFETY: `self` proves that the processor has AVX-VNNI.
                unsafe {
                    let sums = _mm256_dpbusd_avx_epi32(sums[half], x[0], first[half]);
                    _mm256_dpbusd_avx_epi32(sums, x[1], second[half])
                }
            } else {
                let fours = avx2._mm256_add_epi16(
                    avx2._mm256_maddubs_epi16(x[0], first[half]),
                    avx2._mm256_maddubs_epi16(x[1], second[half]),
                );
                let eights = avx2._mm256_madd_epi16(fours, avx._mm256_set1_epi16(1));
                avx2._mm256_add_epi32(sums[half], eights)
            };
        }
        sums
    }

    #[inline(always)]
    fn scaled(self, sums: Self::Ints, scales: &[f32; PANEL]) -> Self::Floats {
        let (avx, [low, high]) = (self.0.avx, cast(*scales));
        [
            avx._mm256_mul_ps(avx._mm256_cvtepi32_ps(sums[0]), low),
            avx._mm256_mul_ps(avx._mm256_cvtepi32_ps(sums[1]), high),
        ]
    }
}

/// Only [`Set::all`] makes one, and with `VNNI` only if the processor has that too.
#[derive(Clone, Copy, Debug)]
pub(in super::super) struct Avx512<const VNNI: bool>(V4);

impl<const VNNI: bool> Vectors for Avx512<VNNI> {
    /// There are registers for more sums, but not for more rows' addresses.
    const ROWS: usize = 8;
    const INT_ROWS: usize = 8;

    type Floats = __m512;
    type Ints = __m512i;

    fn enable(self, work: impl Kernel) {
        #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")]
        fn with_vnni(vectors: impl Vectors, work: impl Kernel) {
            work.run(vectors);
        }
        #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
        fn without(vectors: impl Vectors, work: impl Kernel) {
            work.run(vectors);
        }
        // SAFETY: `self` proves that the processor has these features.
        unsafe { if VNNI { with_vnni(self, work) } else { without(self, work) } }
    }

    #[inline(always)]
    fn widen_f16(self, values: &[f16; PANEL]) -> Self::Floats {
        self.0.avx512f._mm512_cvtph_ps(cast(*values))
    }

    #[inline(always)]
    fn widen_bf16(self, values: &[[bf16; 2]; PANEL / 2]) -> Self::Floats {
        let (V4 { avx, avx2, avx512f, .. }, pairs) = (self.0, cast(*values));
        let low = avx512f._mm512_castsi256_si512(avx2._mm256_slli_epi32::<16>(pairs));
        let high = avx2._mm256_and_si256(pairs, avx._mm256_set1_epi32(HIGH_HALF));
        cast(avx512f._mm512_inserti64x4::<1>(low, high))
    }

    #[inline(always)]
    fn mul_add(self, x: f32, weights: Self::Floats, sums: Self::Floats) -> Self::Floats {
        let avx512f = self.0.avx512f;
        avx512f._mm512_fmadd_ps(avx512f._mm512_set1_ps(x), weights, sums)
    }

    #[inline(always)]
    fn dot_add(self, x: &[[u8; 4]; 2], weights: &Int8Line, sums: Self::Ints) -> Self::Ints {
        let V4 { avx512f, avx512bw, .. } = self.0;
        let x = [avx512f._mm512_set1_epi32(cast(x[0])), avx512f._mm512_set1_epi32(cast(x[1]))];
        let [first, second]: [__m512i; 2] = cast(*weights);
        if VNNI {
            // SAFETY: `self` proves that the processor has AVX-512 VNNI.
            unsafe { _mm512_dpbusd_epi32(_mm512_dpbusd_epi32(sums, x[0], first), x[1], second) }
        } else {
            let fours = avx512bw._mm512_add_epi16(
                avx512bw._mm512_maddubs_epi16(x[0], first),
                avx512bw._mm512_maddubs_epi16(x[1], second),
            );
            let eights = avx512bw._mm512_madd_epi16(fours, avx512f._mm512_set1_epi16(1));
            avx512f._mm512_add_epi32(sums, eights)
        }
    }

    #[inline(always)]
    fn scaled(self, sums: Self::Ints, scales: &[f32; PANEL]) -> Self::Floats {
        let avx512f = self.0.avx512f;
        avx512f._mm512_mul_ps(avx512f._mm512_cvtepi32_ps(sums), cast(*scales))
    }
}
