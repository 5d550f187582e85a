//! The fused step on a GPU: CubeCL kernels in two to four launches, over one workspace a search.

// The kernels.
mod copy;
mod level;
mod log_sum;
mod logits;
mod rows;
mod sample;
mod scalars;
mod select;
mod sort;
mod winners;

// The host's side, from the lowest layer up.
mod launch;
mod step;

mod extension;
mod fusion;
mod operation;

mod layout;
mod workspace;

#[cfg(all(test, feature = "_cuda-source"))]
mod cuda;

use burn::tensor::{Int, Tensor};
use operation::Operation;
pub(crate) use workspace::{Outbox, Workspace};

/// The i32 vectors on a GPU, one after the other. No size compiles a kernel.
pub(crate) fn join(parts: Vec<Tensor<1, Int>>) -> Tensor<1, Int> {
    Operation::Join { length: parts.iter().map(|part| part.dims()[0]).sum() }.on_ints(parts)
}

/// The first `rows` of a matrix on a GPU. Burn's `narrow` would copy them unless the rest happens to
/// be aligned.
#[cfg(feature = "checkpoints")]
pub(crate) fn first_rows(matrix: Tensor<2>, rows: usize) -> Tensor<2> {
    Operation::FirstRows { rows }.apply(operation::Tensors::of_float(matrix)).floats.remove(0)
}
