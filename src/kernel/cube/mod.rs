//! The kernels for a GPU, in CubeCL. A search's step is two to four launches over one workspace,
//! `transformer` has those of a model, and `training` those that train one.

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
mod structs;
#[cfg(all(feature = "train", feature = "checkpoints"))]
pub(crate) mod training;
#[cfg(feature = "checkpoints")]
pub(crate) mod transformer;
mod winners;

// The host's side, from the lowest layer up.
mod launch;
mod step;

mod extension;
mod fusion;
mod operation;

mod layout;
mod workspace;

// The same step in fixed buffers, as graphs.
#[cfg(feature = "checkpoints")]
mod selector;
#[cfg(feature = "checkpoints")]
mod stream;

#[cfg(all(test, feature = "_cuda-source"))]
pub(crate) mod cuda;

use burn::tensor::{Int, Tensor};
use operation::Operation;
pub(crate) use workspace::{Outbox, Workspace};
#[cfg(feature = "checkpoints")]
pub(crate) use {
    launch::Kernel,
    level::UNITS,
    selector::{FixedSearch, Selector},
    stream::{Buffer, Graphs, Stream, bucket, float_buffer},
};

/// The i32 vectors on a GPU, one after the other. No size compiles a kernel.
pub(crate) fn join(parts: Vec<Tensor<1, Int>>) -> Tensor<1, Int> {
    Operation::Join { length: parts.iter().map(|part| part.dims()[0]).sum() }.on_ints(parts)
}
