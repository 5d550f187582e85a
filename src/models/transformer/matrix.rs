//! The weights of a linear layer, or a table of embeddings.

#[cfg(any(feature = "flex", feature = "cube"))]
use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor};

#[cfg(feature = "flex")]
use super::cpu::matmul::Packed;
#[cfg(feature = "cube")]
use super::gpu::GpuMatrix;
#[cfg(feature = "flex")]
use crate::models::host::is_host;
#[cfg(any(feature = "flex", feature = "cube"))]
use crate::models::tensors::floats;
use crate::{
    Error, ErrorKind,
    device::{Kernel, sizes::is_gpu},
    models::tensors::take_rows,
};

/// The numeric precision of a checkpoint's weights and arithmetic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// Keeps the checkpoint's weights and computes in f32. On Flex, weights in bf16 or f16 keep
    /// their size in memory.
    #[default]
    F32,
    /// Rounds the weights to 8 bits when they are read, and multiplies in integers. This is faster
    /// than f32, and changes the scores a little. Only Flex supports it.
    Int8,
    /// Rounds the weights and the key-value cache to half precision. All arithmetic and the logits
    /// stay in f32. Only GPUs support it.
    F16,
    /// Rounds the weights, the key-value cache and the activations to bf16, and multiplies on
    /// tensor cores. Sums and logits stay in f32. This is the fastest precision, and only CUDA
    /// supports it.
    Bf16,
}

impl Precision {
    /// The type of the weights on a GPU.
    pub(super) fn dtype(self) -> DType {
        match self {
            Self::F32 | Self::Int8 => DType::F32,
            Self::F16 => DType::F16,
            Self::Bf16 => DType::BF16,
        }
    }

    /// The error for what weights that are not in f32 cannot do.
    pub(crate) fn refusal(self, reason: &'static str) -> Error {
        let name = if self == Self::Int8 { "int8" } else { self.dtype().name() };
        Error::new(ErrorKind::Unsupported, format!("weights in {name} {reason}"))
    }

    pub(crate) fn check(self, device: &Device) -> Result<(), Error> {
        match self {
            Self::F32 => Ok(()),
            #[cfg(feature = "flex")]
            Self::Int8 if is_host(device) => Ok(()),
            Self::Int8 => Err(self.refusal("need the Flex backend: choose that device, or f32")),
            _ if !is_gpu(device) || Kernel::for_device(device) != Kernel::Gpu => {
                Err(self.refusal("need a GPU: choose one, or f32 or int8"))
            }
            _ if device.supports_dtype(self.dtype()) => Ok(()),
            _ => Err(self.refusal("are not supported by this GPU: choose another precision")),
        }
    }
}

/// `[outputs, inputs]` or `[vocab, width]`, as in the checkpoint. Clones share their memory.
#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "there is one for each layer, and it stays there")]
pub(crate) enum Matrix {
    /// In f32.
    Tensor(Tensor<2>),
    /// On Flex.
    #[cfg(feature = "flex")]
    Packed(Arc<Packed>, Device),
    /// On a GPU.
    #[cfg(feature = "cube")]
    Gpu(Arc<GpuMatrix>),
}

impl Matrix {
    pub fn dims(&self) -> [usize; 2] {
        match self {
            Self::Tensor(tensor) => tensor.dims(),
            #[cfg(feature = "flex")]
            Self::Packed(packed, _) => [packed.outputs, packed.inputs],
            #[cfg(feature = "cube")]
            Self::Gpu(matrix) => matrix.dims(),
        }
    }

    pub fn is_int8(&self) -> bool {
        #[cfg(feature = "flex")]
        if let Self::Packed(packed, _) = self {
            return packed.format.is_int8();
        }
        false
    }

    pub fn device(&self) -> Device {
        match self {
            Self::Tensor(tensor) => tensor.device(),
            #[cfg(feature = "flex")]
            Self::Packed(_, device) => device.clone(),
            #[cfg(feature = "cube")]
            Self::Gpu(matrix) => matrix.stream().device(),
        }
    }

    /// The embeddings of `tokens`.
    pub fn embed(&self, tokens: &[u32]) -> Tensor<2> {
        #[cfg(feature = "flex")]
        if let Self::Packed(packed, device) = self {
            return floats(packed.rows(tokens), [tokens.len(), packed.inputs], device);
        }
        take_rows(self.to_tensor(), tokens.iter().map(|&token| token as usize))
    }

    /// It panics if a GPU has failed, as Burn's own operations do.
    pub fn to_tensor(&self) -> Tensor<2> {
        match self {
            Self::Tensor(tensor) => tensor.clone(),
            #[cfg(feature = "flex")]
            Self::Packed(packed, _) => self.embed(&Vec::from_iter(0..packed.outputs as u32)),
            #[cfg(feature = "cube")]
            Self::Gpu(matrix) => {
                let values = matrix.read().unwrap_or_else(|error| panic!("{error}"));
                floats(values, self.dims(), &self.device())
            }
        }
    }

    /// These rows, as a matrix that the same operations take.
    pub fn select(&self, rows: &[u32]) -> Self {
        #[cfg(feature = "flex")]
        if let Self::Packed(all, device) = self {
            return Self::Packed(Arc::new(all.select(rows)), device.clone());
        }
        Self::Tensor(self.embed(rows))
    }
}
