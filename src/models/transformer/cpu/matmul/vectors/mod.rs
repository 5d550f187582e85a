//! The few instructions that the matmul needs, for each instruction set.
//!
//! A vector here always has a lane for each of a panel's 16 outputs, however many registers that
//! takes. So the weights' layout and the loops are the same on every processor.

#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(target_arch = "x86_64")]
mod x86;

use bytemuck::Pod;
use half::{bf16, f16};

use super::{
    PANEL,
    quantise::{Int8Line, ZERO},
};

/// A value of this type proves that the processor has its instructions.
pub(super) trait Vectors: Copy {
    /// The most rows whose sums fit in the registers.
    const ROWS: usize;
    const INT_ROWS: usize;
    /// By how much `dot_add` takes each activation to be larger than it is.
    const EXCESS: i32 = ZERO as i32;

    /// Both have the bytes of an array of their lanes.
    type Floats: Pod;
    type Ints: Pod;

    /// Runs `work` with these instructions. It must be `#[inline(always)]`, with all that it calls.
    fn enable(self, work: impl Kernel);

    fn widen_f16(self, values: &[f16; PANEL]) -> Self::Floats;
    /// Pair `i` has lanes `i` and `i + 8`, so that a shift and a mask widen them all.
    fn widen_bf16(self, values: &[[bf16; 2]; PANEL / 2]) -> Self::Floats;
    /// `sums + x * weights`
    fn mul_add(self, x: f32, weights: Self::Floats, sums: Self::Floats) -> Self::Floats;

    /// Adds each lane's eight products. Two from the same places in each half of the line may be added
    /// in 16 bits, as the weights were rounded for that.
    fn dot_add(self, x: &[[u8; 4]; 2], weights: &Int8Line, sums: Self::Ints) -> Self::Ints;
    /// `sums * scales`
    fn scaled(self, sums: Self::Ints, scales: &[f32; PANEL]) -> Self::Floats;
}

/// Work that is compiled once for each instruction set.
pub(super) trait Kernel {
    fn run(self, vectors: impl Vectors);
}

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub(super) enum InstructionSet {
    #[cfg(target_arch = "x86_64")]
    X86(x86::Set),
    #[cfg(target_arch = "aarch64")]
    Neon,
    Plain,
}

impl InstructionSet {
    /// The fastest first.
    pub fn all() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let own = x86::Set::all().map(Self::X86);
        #[cfg(target_arch = "aarch64")]
        let own = [Self::Neon].into_iter();
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let own = std::iter::empty();
        own.chain([Self::Plain])
    }

    pub fn best() -> Self {
        Self::all().next().unwrap_or(Self::Plain)
    }

    pub fn run(self, work: impl Kernel) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::X86(set) => set.run(work),
            #[cfg(target_arch = "aarch64")]
            Self::Neon => neon::Neon.enable(work),
            Self::Plain => Plain.enable(work),
        }
    }
}

/// Plain loops, which the compiler vectorises as far as every processor of the target allows.
#[derive(Clone, Copy)]
struct Plain;

impl Vectors for Plain {
    const ROWS: usize = 2;
    const INT_ROWS: usize = 2;

    type Floats = [f32; PANEL];
    type Ints = [i32; PANEL];

    fn enable(self, work: impl Kernel) {
        work.run(self);
    }

    fn widen_f16(self, values: &[f16; PANEL]) -> Self::Floats {
        values.map(f16::to_f32)
    }

    fn widen_bf16(self, values: &[[bf16; 2]; PANEL / 2]) -> Self::Floats {
        std::array::from_fn(|lane| values[lane % 8][lane / 8].to_f32())
    }

    fn mul_add(self, x: f32, weights: Self::Floats, sums: Self::Floats) -> Self::Floats {
        std::array::from_fn(|lane| sums[lane] + x * weights[lane])
    }

    fn dot_add(self, x: &[[u8; 4]; 2], weights: &Int8Line, mut sums: Self::Ints) -> Self::Ints {
        for (x, weights) in x.iter().zip(weights) {
            for (sum, weights) in sums.iter_mut().zip(weights) {
                for (&x, &weight) in x.iter().zip(weights) {
                    *sum = sum.wrapping_add(i32::from(x) * i32::from(weight));
                }
            }
        }
        sums
    }

    fn scaled(self, sums: Self::Ints, scales: &[f32; PANEL]) -> Self::Floats {
        std::array::from_fn(|lane| sums[lane] as f32 * scales[lane])
    }
}
