//! The weights of a linear layer, or a table of embeddings.

#[cfg(feature = "flex")]
use std::sync::Arc;

use burn::tensor::{Device, Tensor};

use super::CheckpointError;
#[cfg(feature = "flex")]
use super::cpu::matmul::{Arena, Format, Packed};
use crate::models::tensors::embed;
#[cfg(feature = "flex")]
use crate::models::{
    host::{Host, is_host},
    tensors::floats,
};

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
}

impl Precision {
    #[cfg_attr(not(feature = "flex"), expect(unused_variables, reason = "no device has int8"))]
    pub(crate) fn check(self, device: &Device) -> Result<(), CheckpointError> {
        match self {
            Self::F32 => Ok(()),
            #[cfg(feature = "flex")]
            Self::Int8 if is_host(device) => Ok(()),
            Self::Int8 => {
                let reason = "need the Flex backend: choose that device, or f32";
                Err(CheckpointError::Int8 { reason })
            }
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
                Precision::F32 => Format::exact_for(host.values()),
                Precision::Int8 if is_vocabulary => Format::BalancedInt8,
                Precision::Int8 => Format::Int8,
            };
            let packed = Packed::new(host.values(), values.dims()[1], format, &mut self.arena);
            return Matrix::Packed(Arc::new(packed), values.device());
        }
        Matrix::Tensor(values)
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

    pub fn rows(&self, rows: &[u32]) -> Tensor<2> {
        match self {
            Self::Tensor(tensor) => embed(tensor, rows),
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
