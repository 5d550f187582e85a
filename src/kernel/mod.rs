//! One step of the search, behind one operation with three implementations.
//!
//! A step takes each query's beams and their logits, scores every allowed child, and keeps the
//! exact best as the new beams. `docs/architecture.md` derives the implementations from that.

#[cfg(feature = "train")]
#[cfg_attr(
    not(any(feature = "flex", all(feature = "train", feature = "checkpoints"))),
    expect(dead_code, reason = "Burn takes the steps then")
)]
pub(crate) mod adamw;
#[cfg(any(feature = "flex", feature = "ndarray"))]
mod cpu;
#[cfg(feature = "cube")]
pub(crate) mod cube;
#[cfg(all(feature = "train", feature = "checkpoints"))]
pub(crate) mod dropout;
mod history;
pub(crate) mod log_probs;
pub(crate) mod noise;
#[cfg(all(feature = "checkpoints", any(feature = "cuda", all(test, feature = "_cuda-source"))))]
pub(crate) mod nvidia;
pub(crate) mod operands;
pub(crate) mod plan;
#[cfg_attr(
    not(any(feature = "flex", feature = "ndarray")),
    expect(dead_code, reason = "some of it is for the CPU kernel alone")
)]
pub(crate) mod simd;
mod state;
pub(crate) mod team;
mod tensor;

use burn::tensor::{DType, Int, Tensor};
pub(crate) use history::History;
pub(crate) use simd::sum_of_log_sum_exps;
pub(crate) use state::{Arrays, Field, State};

pub(crate) type Inputs = operands::Inputs<Tensor<1, Int>, Tensor<2>>;
pub(crate) type Outputs = operands::Outputs<Tensor<1, Int>, Tensor<2>>;
pub(crate) type HostOutputs = operands::Outputs<Vec<i32>, Vec<f32>>;

/// `logits` without autodiff, and in a type that every kernel reads.
pub(crate) fn readable(logits: Tensor<2>) -> Tensor<2> {
    let logits = logits.without_autodiff();
    match logits.dtype() {
        DType::F32 | DType::F16 | DType::BF16 => logits,
        DType::QFloat(_) => logits.dequantize().cast(DType::F32),
        _ => logits.cast(DType::F32),
    }
}
