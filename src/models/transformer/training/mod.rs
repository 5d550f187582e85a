//! A step of training, with its backward pass written by hand.
//!
//! The examples of a step are [packed](batch) into rows, with no padding between them. A [`pass`] runs
//! the network's [`layers`] forwards and then backwards, and adds the gradients to the [`weights`]. It
//! is written once, over the [`kernels`] that `cpu::training` and `gpu::training` each provide.

pub(crate) mod batch;
pub(super) mod kernels;
mod layers;
mod linear;
mod pass;
mod peft;
mod side;
mod stack;
mod student;
#[cfg(all(test, feature = "flex"))]
mod tests;
mod weights;

use std::sync::Arc;

use batch::Example;
use burn::tensor::Device;
pub(crate) use peft::save_adapter;
use student::Student;

use super::{Network, cpu, matrix::Precision};
use crate::Error;

/// What stays the same through a run.
#[derive(Clone, Copy)]
pub(crate) struct Recipe {
    /// The rank of LoRA's adapters. Without it, every weight is trained.
    pub lora: Option<usize>,
    /// The precision of the matmuls' operands.
    pub precision: Precision,
    pub dropout: f64,
    pub weight_decay: f64,
    /// The factor on the learning rate of the tables of tokens.
    pub embedding_rate: f64,
    pub seed: u64,
}

/// One step.
pub(crate) struct Lesson<'a> {
    pub examples: &'a [Example],
    pub rate: f64,
    /// The steps before it.
    pub done: usize,
    /// It is computed in parts whose activations take about this much, and their gradients summed.
    pub part_bytes: usize,
}

/// The arrays that each trained tensor has.
#[derive(Clone, Copy)]
pub(crate) enum Array {
    Values,
    /// AdamW's running mean of the gradient.
    FirstMoment,
    /// AdamW's running mean of the squared gradient.
    SecondMoment,
}

/// A network that is being trained on some device.
pub(crate) trait Engine {
    /// Begins a step. A GPU may still be working on it when this returns.
    fn learn(&mut self, lesson: &Lesson) -> Result<(), Error>;

    /// Waits for the steps since the last call, and gives each one's mean loss per token.
    fn losses(&mut self) -> Result<Vec<f32>, Error>;

    /// The mean loss of the current weights, without dropout. It must not follow a [release](Self::release).
    fn loss_of(&self, examples: &[Example]) -> Result<f32, Error>;

    /// Whether a step can begin before the last has ended.
    fn works_ahead(&self) -> bool;

    /// Gives back the memory of the activations and of the frozen matrices, until the next step.
    fn release(&mut self);

    /// The bytes that activations may take now.
    fn free_bytes(&self) -> usize;

    /// The length of each trained tensor. A place in this list is the tensor's number.
    fn lengths(&self) -> Vec<usize>;

    fn read(&self, tensor: usize, array: Array) -> Result<Vec<f32>, Error>;

    fn write(&mut self, tensor: usize, array: Array, values: &[f32]) -> Result<(), Error>;

    /// What training has changed of the network's tensor `name`.
    fn change(&self, name: &str) -> Result<Change, Error>;
}

pub(crate) enum Change {
    None,
    Whole(Vec<f32>),
    /// `b * a` is added. They are `[rank, inputs]` and `[outputs, rank]`.
    LowRank {
        a: Vec<f32>,
        b: Vec<f32>,
    },
    /// The rows of the network's new tokens.
    Rows(Vec<f32>),
}

/// It trains on a GPU that runs this crate's kernels, and otherwise on the host.
pub(crate) fn engine(
    network: &Arc<Network>,
    recipe: Recipe,
    device: &Device,
) -> Result<Box<dyn Engine>, Error> {
    let precision = recipe.precision;
    if !matches!(precision, Precision::F32 | Precision::Bf16) {
        return Err(precision.refusal("cannot be trained: choose f32 or bf16"));
    }
    crate::device::check_compiler(device)?;
    #[cfg(feature = "cube")]
    if let Some(stream) = crate::kernel::cube::Stream::of(device) {
        let kernels = super::gpu::training::GpuKernels::new(stream, precision)?;
        return Ok(Box::new(Student::new(kernels, network, recipe)?));
    }
    if precision != Precision::F32 {
        return Err(precision.refusal("need a GPU: choose one, or f32"));
    }
    Ok(Box::new(Student::new(cpu::training::CpuKernels, network, recipe)?))
}

impl Change {
    /// The values of the tensor `name` after it, unless they are the network's own.
    pub fn applied(self, network: &Network, name: &str) -> Result<Option<Vec<f32>>, Error> {
        let parameter = &network.stored.parameters[name];
        Ok(Some(match self {
            Self::None => return Ok(None),
            Self::Whole(values) => values,
            Self::LowRank { a, b } => {
                let mut values = parameter.values.to_vec()?;
                super::weights::add_matmul(&mut values, &b, &a, a.len() / parameter.shape[1]);
                values
            }
            Self::Rows(rows) => {
                let (mut values, first) =
                    (parameter.values.to_vec()?, network.stored.new_tokens.start);
                values[first * parameter.shape[1]..][..rows.len()].copy_from_slice(&rows);
                values
            }
        }))
    }
}
