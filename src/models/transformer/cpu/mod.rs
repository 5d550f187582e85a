//! The layers on the host: kernels that read their rows in place, and multiply by packed weights.

#[cfg(feature = "flex")]
mod attention;
#[cfg_attr(not(feature = "flex"), expect(dead_code, reason = "training needs only a part"))]
mod elementwise;
#[cfg(feature = "flex")]
mod layer;
#[cfg_attr(not(feature = "flex"), expect(dead_code, reason = "training needs only a part"))]
pub(super) mod matmul;
#[cfg(feature = "flex")]
mod operations;
#[cfg(feature = "flex")]
mod output;
#[cfg(feature = "train")]
pub(super) mod training;

#[cfg(feature = "flex")]
pub(super) use operations::Cpu;
