//! The steps of one search, on whichever kernel runs them.

use std::sync::Arc;

use burn::tensor::{DType, Device, Element, Tensor, TensorData, Transaction};

use super::{Arrays, HostOutputs, Outputs, State, plan::Plan, tensor};
use crate::device::{DeviceIndex, Kernel};

#[derive(Debug)]
pub(crate) struct History {
    /// The roots, and then the outputs of each step.
    states: Vec<Arc<State>>,
    /// Where the fused GPU kernels keep those outputs.
    #[cfg(feature = "cube")]
    workspace: Option<super::cube::Workspace>,
}

impl History {
    /// All but `roots` have an entry for each level.
    #[cfg_attr(not(feature = "cube"), expect(unused_variables, reason = "only a GPU looks ahead"))]
    pub fn new<'a>(
        on: &DeviceIndex,
        roots: HostOutputs,
        plans: &[Plan],
        arrays: impl Iterator<Item = Arrays<'a>>,
    ) -> Self {
        let mut states = Vec::with_capacity(1 + plans.len());
        #[cfg(feature = "cube")]
        if on.kernel() == Kernel::Gpu {
            let (arrays, limit) = (Vec::from_iter(arrays), on.buffer_limit());
            let workspace = super::cube::Workspace::new(&roots, plans, &arrays, on.device(), limit);
            if workspace.is_some() {
                return Self { states: vec![Arc::new(State::Host(roots))], workspace };
            }
        }
        states.push(Arc::new(match on.kernel() {
            Kernel::Cpu => State::Host(roots),
            _ => State::Device(Box::new(upload(roots, on.device()))),
        }));
        Self {
            states,
            #[cfg(feature = "cube")]
            workspace: None,
        }
    }

    /// The steps that something else has taken.
    pub fn finished(roots: HostOutputs, steps: Vec<HostOutputs>) -> Self {
        let states = [roots].into_iter().chain(steps).map(|step| Arc::new(State::Host(step)));
        Self {
            states: states.collect(),
            #[cfg(feature = "cube")]
            workspace: None,
        }
    }

    pub fn last(&self) -> &Arc<State> {
        self.states.last().expect("the roots come first")
    }

    /// Takes the next step.
    pub fn step(&mut self, logits: Option<Tensor<2>>, arrays: Arrays, plan: &Plan) {
        #[cfg(feature = "cube")]
        if let Some(workspace) = &mut self.workspace {
            return self.states.push(Arc::new(workspace.step(logits, arrays, plan)));
        }
        let next = match &**self.last() {
            #[cfg(any(feature = "flex", feature = "ndarray"))]
            State::Host(last) => State::Host(super::cpu::step(last, logits, arrays, plan)),
            State::Device(last) => {
                let inputs = arrays.on_device(Outputs::clone(last).for_step(plan), logits);
                State::Device(Box::new(tensor::step(inputs, plan)))
            }
            #[allow(unreachable_patterns, reason = "it depends on the backends")]
            _ => unreachable!("a fused kernel's state has that kernel"),
        };
        self.states.push(Arc::new(next));
    }

    /// Gives `read` each step's outputs on the host. An error is the device's own.
    pub fn with_steps<T>(&self, read: impl FnOnce(&[&HostOutputs]) -> T) -> Result<T, String> {
        #[cfg(feature = "cube")]
        if let Some(workspace) = &self.workspace {
            return Ok(read(&Vec::from_iter(&workspace.history()?)));
        }
        let (mut steps, mut on_device) = (Vec::with_capacity(self.states.len()), Vec::new());
        for state in &self.states[1..] {
            match &**state {
                State::Host(outputs) => steps.push(outputs),
                State::Device(outputs) => on_device.push(&**outputs),
                #[cfg(feature = "cube")]
                State::Fused(_) => unreachable!("it comes with a workspace"),
            }
        }
        let fetched = fetch(&on_device)?;
        steps.extend(&fetched);
        Ok(read(&steps))
    }
}

fn upload(roots: HostOutputs, device: &Device) -> Outputs {
    let batch = roots.nodes.len();
    let ints = |ints| Tensor::from_data(TensorData::new(ints, [batch]), (device, DType::I32));
    let floats =
        |floats| Tensor::from_data(TensorData::new(floats, [batch, 1]), (device, DType::F32));
    roots.map(ints, floats)
}

/// The portable path's outputs, for which the host waits once.
fn fetch(steps: &[&Outputs]) -> Result<Vec<HostOutputs>, String> {
    if steps.is_empty() {
        return Ok(Vec::new());
    }
    let mut transaction = Transaction::default();
    for &step in steps {
        let Outputs { picked, nodes, tokens, parents, status, scores, keys, .. } = step.clone();
        for ints in [picked, nodes, tokens, parents, status] {
            transaction = transaction.register(ints);
        }
        for floats in [scores].into_iter().chain(keys) {
            transaction = transaction.register(floats);
        }
    }
    let data = &mut transaction.try_execute().map_err(|error| error.to_string())?.into_iter();
    let mut fetched = Vec::with_capacity(steps.len());
    for step in steps {
        fetched.push(HostOutputs {
            picked: next(data)?,
            nodes: next(data)?,
            tokens: next(data)?,
            parents: next(data)?,
            status: next(data)?,
            scores: next(data)?,
            keys: step.keys.as_ref().map(|_| next(data)).transpose()?,
            found: None,
        });
    }
    Ok(fetched)
}

fn next<E: Element>(data: &mut impl Iterator<Item = TensorData>) -> Result<Vec<E>, String> {
    let data = data.next().ok_or("a tensor is missing")?;
    Ok(data.as_slice().map_err(|error| error.to_string())?.to_vec())
}
