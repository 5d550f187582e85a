//! One step of the search, behind one operation with three implementations.
//!
//! A step takes each query's beams and their logits, scores every allowed child, and keeps the
//! exact best as the new beams. `docs/architecture.md` derives the implementations from that.

#[cfg(any(feature = "flex", feature = "ndarray"))]
mod cpu;
#[cfg(feature = "cube")]
mod cube;
#[cfg(any(feature = "flex", feature = "ndarray", feature = "cube"))]
mod extension;
mod noise;
pub(crate) mod operands;
pub(crate) mod plan;
#[cfg_attr(
    not(any(feature = "flex", feature = "ndarray")),
    expect(dead_code, reason = "only the benchmark's floor uses it then")
)]
mod simd;
mod tensor;

use burn::tensor::{Int, Tensor};
pub(crate) use simd::{prefetch, sum_of_log_sum_exps};

use crate::device::Kernel;
use plan::Plan;

pub(crate) type Inputs = operands::Inputs<Tensor<1, Int>, Tensor<2>>;
pub(crate) type Outputs = operands::Outputs<Tensor<1, Int>, Tensor<2>>;

pub(crate) fn step(kernel: Kernel, inputs: Inputs, plan: &Plan) -> Outputs {
    match kernel {
        #[cfg(any(feature = "flex", feature = "ndarray"))]
        Kernel::Cpu => extension::step(inputs, plan),
        #[cfg(feature = "cube")]
        Kernel::Gpu if cube::can_run(plan, inputs.logits.as_ref().map_or(0, |it| it.dims()[1])) => {
            extension::step(inputs, plan)
        }
        _ => tensor::step(inputs, plan),
    }
}
