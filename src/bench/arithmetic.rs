//! How far a model's scores may be from those of exact arithmetic.

use burn::tensor::{DType, Device};

/// The bound on the error of a small model's log-probability, with weights of type `float`.
///
/// Where a GPU has tensor cores, Burn rounds the operands of an f32 matmul to TF32, and those of
/// fused attention to f16. Both keep 11 bits, as f16 does, and the bound is three times the
/// largest error of the tests' checkpoints in that. bf16 keeps 8.
pub fn model_tolerance(device: &Device, float: DType) -> f32 {
    match float {
        DType::BF16 => 1.6,
        DType::F32 if !has_tensor_cores(device) => 1e-3,
        _ => 0.2,
    }
}

/// Whether Burn may multiply f32 in less than that.
#[cfg_attr(not(feature = "cube"), expect(unused_variables, reason = "there is no GPU then"))]
pub fn has_tensor_cores(device: &Device) -> bool {
    #[cfg(feature = "cube")]
    if let Some(client) = crate::device::gpu_client(device) {
        let matmul = &client.properties().features.matmul;
        return !(matmul.cmma.is_empty() && matmul.mma.is_empty());
    }
    false
}
