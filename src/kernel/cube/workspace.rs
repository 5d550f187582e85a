//! The one buffer in which a search on a GPU keeps its rules, its history and its scratch.

use burn::tensor::{DType, Device, Int, Tensor};

use super::{
    layout::Layout,
    operation::{Operation, Tensors},
    scalars::Step,
    step::{Buffers, Extent, covers, covers_logits},
};
use crate::{
    device::{tensors::upload, warn_of_portable_path},
    kernel::{Arrays, Field, HostOutputs, Outputs, State, operands::Beams, plan::Plan, tensor},
};

#[derive(Debug)]
pub(crate) struct Workspace {
    /// Steps write it in place, so no view of it is ever handed out.
    work: Tensor<1, Int>,
    /// What it started with, which is bound in place of an array that a step lacks.
    stand_in: Tensor<1, Int>,
    layout: Layout,
    /// The steps so far.
    done: usize,
    /// The type of the last logits.
    float: DType,
}

/// What a model may ask for of a fused step's outputs. It is the step's only allocation.
#[derive(Debug)]
pub(crate) struct Outbox {
    words: Tensor<1, Int>,
    step: Step,
}

impl Outbox {
    pub fn field(&self, field: Field) -> Tensor<1, Int> {
        let Step { outbox, batch, width, .. } = self.step;
        let (start, length) = match field {
            Field::Nodes => (outbox.nodes, batch * width),
            Field::Tokens => (outbox.tokens, batch * width),
            Field::Parents => (outbox.parents, batch * width),
            Field::Status => (outbox.status, batch),
        };
        Operation::View { start: start as usize, length: length as usize }
            .on_ints(vec![self.words.clone()])
    }
}

impl Workspace {
    /// `None` if it would take more than `limit` bytes.
    pub fn new(
        roots: &HostOutputs,
        plans: &[Plan],
        arrays: &[Arrays],
        device: &Device,
        limit: usize,
    ) -> Option<Self> {
        let (layout, words) = Layout::new(roots, plans, arrays);
        if layout.length > (limit / 4).min(i32::MAX as usize) {
            warn_of_portable_path("a batch needs more memory than one buffer may have");
            return None;
        }
        let stand_in = upload(words, device);
        let work = Operation::Join { length: layout.length }.on_ints(vec![stand_in.clone()]);
        Some(Self { work, stand_in, layout, done: 0, float: DType::F32 })
    }

    pub fn step(&mut self, logits: Option<Tensor<2>>, arrays: Arrays, plan: &Plan) -> State {
        let step = self.layout.steps[self.done];
        self.done += 1;
        if covers(plan) && logits.as_ref().is_none_or(|logits| covers_logits(logits.dims())) {
            return State::Fused(Box::new(self.fused_step(step, logits, arrays)));
        }
        warn_of_portable_path("a step is past the sizes of the fused kernels");
        let inputs = arrays.on_device(self.beams_before(&step), logits);
        let outputs = tensor::step(inputs, plan);
        self.write(&step, outputs.clone());
        State::Device(Box::new(outputs))
    }

    /// The outputs of every step so far, by one copy to the host. An error is the device's own.
    pub fn history(&self) -> Result<Vec<HostOutputs>, String> {
        let (start, length) = (self.layout.history.start, self.layout.history.len());
        let read = Operation::Read { start, length, dtype: DType::I32 };
        let words = read.on_ints(vec![self.work.clone()]).try_into_vec_as::<i32>();
        let words = words.map_err(|error| error.to_string())?;
        Ok(self.layout.outputs(self.done, bytemuck::cast_slice(&words)))
    }

    fn fused_step(&mut self, step: Step, logits: Option<Tensor<2>>, arrays: Arrays) -> Outbox {
        self.float = logits.as_ref().map_or(self.float, Tensor::dtype);
        let mut ints = vec![self.work.clone(), self.stand_in.clone()];
        ints.extend(Buffers::of_level(arrays).map(|array| array.unwrap_or(&self.stand_in).clone()));
        let operands = Tensors { ints, floats: Vec::from_iter(logits) };
        let extent = Extent::of(self.done - 1, &step, self.float);
        let outbox = (step.outbox.status + step.batch) as usize;
        let operation = Operation::Step { extent, outbox };
        let mut results = operation.apply::<2, 1>(operands).ints;
        self.work = results.remove(0);
        Outbox { words: results.remove(0), step }
    }

    /// What a portable step starts from.
    fn beams_before(&self, step: &Step) -> Beams<Tensor<1, Int>, Tensor<2>> {
        let [batch, beams, earlier] = [step.batch, step.beams, step.earlier].map(|it| it as usize);
        let read = |start: u32, length, dtype| {
            Operation::Read { start: start as usize, length, dtype }
                .apply::<1, 1>(Tensors::of_ints(vec![self.work.clone()]))
        };
        let floats = |start, shape @ [rows, columns]: [usize; 2]| {
            read(start, rows * columns, DType::F32).floats.remove(0).reshape(shape)
        };
        let has_found = step.hits > 0 && earlier > 0;
        Beams {
            nodes: read(step.before.nodes, batch * beams, DType::I32).ints.remove(0),
            scores: floats(step.before.scores, [batch, beams]),
            keys: (step.has_keys == 1).then(|| floats(step.before.keys, [batch, beams])),
            found: has_found.then(|| floats(step.at.found, [earlier, batch]).transpose()),
        }
    }

    /// Puts a portable step's outputs where a fused one would have. Their rows may be padded.
    fn write(&mut self, step: &Step, outputs: Outputs) {
        let Outputs { picked, nodes, tokens, parents, status, scores, keys, found } = outputs;
        let at = step.after;
        let ints = vec![self.work.clone(), picked, nodes, tokens, parents, status];
        let mut places = vec![at.picked, at.nodes, at.tokens, at.parents, at.status, at.scores];
        let mut floats = vec![scores];
        for (place, values) in [(at.keys, keys), (step.at.found, found.map(Tensor::transpose))] {
            places.extend(values.is_some().then_some(place));
            floats.extend(values);
        }
        let places = places.into_iter().map(|place| place as usize).collect();
        let mut results = Operation::Write { places }.apply::<2, 1>(Tensors { ints, floats });
        self.work = results.ints.remove(0);
    }
}
