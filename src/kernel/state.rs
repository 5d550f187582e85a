//! The beams between two steps, and the operation that takes them from one to the next.

use burn::tensor::{DType, Device, Tensor, TensorData};

use super::{
    HostOutputs, Outputs, operands,
    plan::{Norm, Plan},
    tensor,
};
use crate::device::{DeviceLevel, Kernel, tensors::Words};

/// A step's outputs. The CPU kernel's become tensors only when a model asks for one.
#[derive(Debug)]
pub(crate) enum State {
    Host(HostOutputs),
    Device(Box<Outputs>),
}

/// What a step reads beside the beams and their logits.
#[derive(Clone, Copy)]
pub(crate) struct Arrays<'a> {
    pub level: &'a DeviceLevel,
    pub table: Option<&'a Words>,
    pub rules: Option<&'a Words>,
    pub filters: &'a [Words],
    pub boosts: &'a [Words],
}

impl State {
    /// One beam for each query, at its node of `roots`.
    pub fn first(kernel: Kernel, roots: Vec<i32>, plan: &Plan, device: &Device) -> Self {
        let batch = roots.len();
        // With boosts, a key need only be no lower than any below it.
        let key = if plan.norm == Norm::Sample { 0.0 } else { f32::MAX };
        let beams = HostOutputs {
            picked: roots.clone(),
            nodes: roots,
            tokens: vec![0; batch],
            parents: Vec::from_iter(0..batch as i32),
            status: vec![0; batch],
            scores: vec![0.0; batch],
            keys: plan.has_keys().then(|| vec![key; batch]),
            found: None,
        };
        if kernel == Kernel::Cpu {
            return Self::Host(beams);
        }
        // An upload launches no kernel, and a flat one gets no padding between rows.
        let ints = |ints| Tensor::from_data(TensorData::new(ints, [batch]), (device, DType::I32));
        let floats = |floats| {
            let flat =
                Tensor::<1>::from_data(TensorData::new(floats, [batch]), (device, DType::F32));
            flat.reshape([batch, 1])
        };
        Self::Device(Box::new(beams.map(ints, floats)))
    }

    /// The beams after one more step.
    pub fn step(
        &self,
        kernel: Kernel,
        logits: Option<Tensor<2>>,
        arrays: Arrays,
        plan: &Plan,
    ) -> Self {
        let last = match self {
            #[cfg(any(feature = "flex", feature = "ndarray"))]
            Self::Host(last) => return Self::Host(super::cpu::step(last, logits, arrays, plan)),
            #[cfg(not(any(feature = "flex", feature = "ndarray")))]
            Self::Host(_) => unreachable!("only a CPU backend has the CPU kernel"),
            Self::Device(last) => Outputs::clone(last),
        };
        let inputs = arrays.inputs(last, logits, plan, |words| words.tensor.clone());
        let step = match kernel {
            #[cfg(feature = "cube")]
            Kernel::Gpu if super::cube::can_run(&inputs, plan) => super::cube::step,
            _ => tensor::step,
        };
        Self::Device(Box::new(step(inputs, plan)))
    }
}

impl<'a> Arrays<'a> {
    pub(super) fn inputs<I, F>(
        self,
        last: operands::Outputs<I, F>,
        logits: Option<F>,
        plan: &Plan,
        read: impl Fn(&'a Words) -> I,
    ) -> operands::Inputs<I, F> {
        let dense = self.level.dense.as_ref();
        operands::Inputs {
            logits,
            nodes: last.nodes,
            scores: last.scores,
            keys: last.keys,
            found: last.found.filter(|_| plan.stop.is_some()),
            starts: read(&self.level.starts.words),
            tokens: read(&self.level.tokens.words),
            kinds: read(&self.level.kinds.words),
            bits: dense.map(|dense| read(&dense.bits)),
            next: dense.map(|dense| read(&dense.next)),
            table: self.table.map(&read),
            rules: self.rules.map(&read),
            filters: self.filters.iter().map(&read).collect(),
            boosts: self.boosts.iter().map(read).collect(),
        }
    }
}
