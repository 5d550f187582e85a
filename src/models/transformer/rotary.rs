//! Rotary position embeddings.

use burn::tensor::{DType, Device, Tensor};

use crate::models::tensors::{floats, with_padding};

/// The rotation of each row of one model call. Element `i` of a head's first half turns together
/// with element `i` of its second half.
pub(crate) struct Rotation {
    /// Both are `[rows, head_dim / 2]`.
    cos: Tensor<2>,
    sin: Tensor<2>,
}

impl Rotation {
    pub fn new(frequencies: &[f32], positions: &[usize], device: &Device) -> Self {
        let positions = with_padding(positions.to_vec(), device);
        let (mut cos, mut sin) = (Vec::new(), Vec::new());
        for &position in &positions {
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

    /// `x` is `[rows, heads * head_dim]`.
    pub fn apply(&self, x: Tensor<2>) -> Tensor<2> {
        #[cfg(feature = "flex")]
        if crate::models::host::is_host(&x.device()) {
            return super::cpu::rotate(x, &self.cos, &self.sin);
        }
        let ([rows, width], [_, half]) = (x.dims(), self.cos.dims());
        let dtype = x.dtype();
        let x = x.cast(DType::F32).reshape([rows, width / (2 * half), 2 * half]);
        let (first, second) = (x.clone().narrow(2, 0, half), x.narrow(2, half, half));
        let cos = self.cos.clone().reshape([rows, 1, half]);
        let sin = self.sin.clone().reshape([rows, 1, half]);
        let halves = vec![
            first.clone() * cos.clone() - second.clone() * sin.clone(),
            second * cos + first * sin,
        ];
        Tensor::cat(halves, 2).reshape([rows, width]).cast(dtype)
    }
}
