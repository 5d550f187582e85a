//! How far a model's scores may be from those of exact arithmetic.

use burn::tensor::{DType, Device};

/// The bound on the error of a small checkpoint's log-probability, with weights of type `float`.
///
/// In half precision it is at least three times the largest error of the tests' checkpoints.
pub fn model_tolerance(float: DType) -> f32 {
    match float {
        DType::BF16 => 0.45,
        DType::F16 => 0.2,
        _ => 1e-3,
    }
}

/// Whether Burn's own matmul, which training and the recommender use, rounds f32 to 11 bits.
#[cfg_attr(not(feature = "cube"), expect(unused_variables, reason = "there is no GPU then"))]
pub fn has_tensor_cores(device: &Device) -> bool {
    #[cfg(feature = "cube")]
    if let Some(client) = crate::device::gpu_client(device) {
        let matmul = &client.properties().features.matmul;
        return !(matmul.cmma.is_empty() && matmul.mma.is_empty());
    }
    false
}
