//! Rotary position embeddings.

use burn::tensor::{Device, Tensor};

use crate::models::tensors::floats;

/// The rotation of each row of one model call. Element `i` of a head's first half turns together
/// with element `i` of its second half.
pub(crate) struct Rotation {
    /// Both are `[rows, head_dim / 2]`.
    pub cos: Tensor<2>,
    pub sin: Tensor<2>,
}

impl Rotation {
    pub fn new(frequencies: &[f32], positions: &[usize], device: &Device) -> Self {
        let (mut cos, mut sin) = (Vec::new(), Vec::new());
        for &position in positions {
            for frequency in frequencies {
                // In f32, as in `transformers`: far into a prompt, the rounding shows.
                let angle = position as f32 * frequency;
                cos.push(angle.cos());
                sin.push(angle.sin());
            }
        }
        let shape = [positions.len(), frequencies.len()];
        Self { cos: floats(cos, shape, device), sin: floats(sin, shape, device) }
    }
}
