//! The weights of a linear layer, or a table of embeddings.

#[cfg(feature = "flex")]
use std::sync::Arc;

use burn::tensor::{DType, Device, Int, Tensor};

use super::CheckpointError;
#[cfg(feature = "flex")]
use super::cpu::matmul::{Arena, Format, Packed};
#[cfg(feature = "flex")]
use crate::models::{
    host::{Host, is_host},
    tensors::floats,
};
use crate::{device::sizes::is_gpu, models::tensors::take_rows};

/// The weights that a checkpoint multiplies by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// Its own, with arithmetic in f32. On Flex, weights in bf16 or f16 keep their size in memory.
    #[default]
    F32,
    /// Rounded to 8 bits when they are read, and multiplied in integers. It is faster, and changes
    /// the scores a little. Only Flex has it.
    Int8,
    /// Rounded to half precision, as are the cache and the logits. Norms, activations and the
    /// residual stream stay in f32. Only a GPU has it, and some models overflow in it.
    F16,
    /// The same with the range of f32 and fewer digits. Only CUDA has it.
    Bf16,
}

impl Precision {
    /// The type of a matrix that is a tensor.
    pub(super) fn dtype(self) -> DType {
        match self {
            Self::F32 | Self::Int8 => DType::F32,
            Self::F16 => DType::F16,
            Self::Bf16 => DType::BF16,
        }
    }

    /// The error for what weights that are not in f32 cannot do.
    pub(crate) fn refusal(self, reason: &'static str) -> CheckpointError {
        let name = if self == Self::Int8 { "int8" } else { self.dtype().name() };
        CheckpointError::Precision { name, reason }
    }

    pub(crate) fn check(self, device: &Device) -> Result<(), CheckpointError> {
        match self {
            Self::F32 => Ok(()),
            #[cfg(feature = "flex")]
            Self::Int8 if is_host(device) => Ok(()),
            Self::Int8 => Err(self.refusal("need the Flex backend: choose that device, or f32")),
            _ if !is_gpu(device) => Err(self.refusal("need a GPU: choose one, or f32 or int8")),
            _ if device.supports_dtype(self.dtype()) => Ok(()),
            _ => Err(self.refusal("are not supported by this GPU: choose another precision")),
        }
    }
}

/// `[outputs, inputs]` or `[vocab, width]`, as in the checkpoint. Clones share their memory.
#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "there is one for each layer, and it stays there")]
pub(crate) enum Matrix {
    Tensor(Tensor<2>),
    /// On Flex, except in training.
    #[cfg(feature = "flex")]
    Packed(Arc<Packed>, Device),
}

/// The tokens of a model call.
#[derive(Clone, Copy)]
pub(crate) enum Tokens<'a> {
    Host(&'a [u32]),
    /// With their padding.
    Gpu(&'a Tensor<1, Int>),
}

/// Makes the matrices of one model.
#[derive(Default)]
pub(super) struct Packer {
    #[cfg(feature = "flex")]
    arena: Arena,
}

impl Packer {
    #[cfg_attr(not(feature = "flex"), expect(unused_variables, reason = "no device has int8"))]
    pub fn matrix(
        &mut self,
        values: Tensor<2>,
        precision: Precision,
        is_vocabulary: bool,
    ) -> Matrix {
        #[cfg(feature = "flex")]
        if let Some(host) = Host::of(&values) {
            let format = match precision {
                Precision::Int8 if is_vocabulary => Format::BalancedInt8,
                Precision::Int8 => Format::Int8,
                _ => Format::exact_for(host.values()),
            };
            let packed = Packed::new(host.values(), values.dims()[1], format, &mut self.arena);
            return Matrix::Packed(Arc::new(packed), values.device());
        }
        Matrix::Tensor(values.cast(precision.dtype()))
    }
}

impl Matrix {
    pub fn dims(&self) -> [usize; 2] {
        match self {
            Self::Tensor(tensor) => tensor.dims(),
            #[cfg(feature = "flex")]
            Self::Packed(packed, _) => [packed.outputs, packed.inputs],
        }
    }

    pub fn is_packed(&self) -> bool {
        !matches!(self, Self::Tensor(_))
    }

    pub fn is_int8(&self) -> bool {
        match self {
            Self::Tensor(_) => false,
            #[cfg(feature = "flex")]
            Self::Packed(packed, _) => packed.format.is_int8(),
        }
    }

    pub fn device(&self) -> Device {
        match self {
            Self::Tensor(tensor) => tensor.device(),
            #[cfg(feature = "flex")]
            Self::Packed(_, device) => device.clone(),
        }
    }

    /// The type of what it multiplies, and of the result.
    pub fn dtype(&self) -> DType {
        match self {
            Self::Tensor(tensor) => tensor.dtype(),
            #[cfg(feature = "flex")]
            Self::Packed(..) => DType::F32,
        }
    }

    /// The embeddings of `tokens`, in f32.
    pub fn embed(&self, tokens: Tokens) -> Tensor<2> {
        let rows = match tokens {
            Tokens::Host(tokens) => self.rows(tokens),
            Tokens::Gpu(tokens) => self.to_tensor().select(0, tokens.clone()),
        };
        rows.cast(DType::F32)
    }

    fn rows(&self, rows: &[u32]) -> Tensor<2> {
        match self {
            Self::Tensor(tensor) => take_rows(tensor.clone(), rows.iter().map(|&row| row as usize)),
            #[cfg(feature = "flex")]
            Self::Packed(packed, device) => {
                floats(packed.rows(rows), [rows.len(), packed.inputs], device)
            }
        }
    }

    pub fn to_tensor(&self) -> Tensor<2> {
        match self {
            Self::Tensor(tensor) => tensor.clone(),
            #[cfg(feature = "flex")]
            Self::Packed(packed, _) => self.rows(&Vec::from_iter(0..packed.outputs as u32)),
        }
    }

    /// These rows, as a matrix of the same kind.
    pub fn select(&self, rows: &[u32]) -> Self {
        match self {
            Self::Tensor(_) => Self::Tensor(self.rows(rows)),
            #[cfg(feature = "flex")]
            Self::Packed(all, device) => Self::Packed(Arc::new(all.select(rows)), device.clone()),
        }
    }
}
