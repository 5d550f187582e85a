//! What only NVIDIA's cards run: cuBLASLt's matmul, and a transformer's other kernels in bf16.
//!
//! CubeCL has no `wgmma`, and cannot start a kernel before the last has ended, so these are in CUDA
//! C++. They are launched on CubeCL's own stream, among its kernels and within its graphs.

#[cfg(feature = "cuda")]
mod blas;
#[cfg(feature = "cuda")]
mod card;
#[cfg(feature = "cuda")]
mod module;
#[cfg_attr(not(feature = "cuda"), expect(dead_code, reason = "a test only emits the source"))]
mod source;

#[cfg(feature = "cuda")]
pub(crate) use {
    blas::{Blas, Matmul, Operand},
    card::Card,
    module::{Kernel, Module},
    source::{TILE_QUERIES, has_head},
};
