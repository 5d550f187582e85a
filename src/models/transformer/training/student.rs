//! The state of a run on one device, and the steps that change it.

use std::sync::Arc;

use super::{
    Array, Change, Engine, Lesson, Recipe,
    batch::{Example, Sequence, sequences},
    kernels::{Kernels, Result},
    pass::{Pass, RowsBefore},
    weights::{Base, Trained, Weights},
};
use crate::{
    kernel::adamw,
    models::{
        dropout::random,
        transformer::{Network, layers::Stack},
    },
};

/// About how many floats a pass keeps for each result of a matmul, with their rounded copies.
const COPIES: usize = 3;

pub(super) struct Student<K: Kernels> {
    kernels: K,
    network: Arc<Network>,
    recipe: Recipe,
    weights: Weights<K>,
    /// One for each trained tensor. They are zeros between steps.
    gradients: Vec<K::Buffer>,
    /// The losses of the steps that have not been read yet.
    losses: Vec<K::Buffer>,
}

impl<K: Kernels> Student<K> {
    pub fn new(kernels: K, network: &Arc<Network>, recipe: Recipe) -> Result<Self> {
        let weights = Weights::new(&kernels, network, &recipe)?;
        let zeros = |it: &Trained<K>| kernels.zeros(K::length(&it.values));
        let gradients = kernels.enter(|| weights.trained.iter().map(zeros).collect())?;
        Ok(Self {
            kernels,
            network: network.clone(),
            recipe,
            weights,
            gradients,
            losses: Vec::new(),
        })
    }

    /// Adds the gradients of the lesson's mean loss, and keeps that loss.
    fn differentiate(&mut self, lesson: &Lesson) -> Result {
        let sequences = sequences(&self.network, lesson.examples);
        let (mut loss, mut before) = (self.kernels.zeros(1)?, RowsBefore::default());
        for part in self.parts(&sequences, lesson.part_bytes) {
            let mut pass = Pass {
                kernels: &self.kernels,
                network: &self.network,
                weights: &self.weights,
                gradients: &mut self.gradients,
                dropout: self.recipe.dropout,
                random: random(self.recipe.seed, "dropout", lesson.done),
            };
            pass.run(part, before, weight_of(&sequences), &mut loss)?;
            before.encoder += part.iter().map(|it| it.prompt.len()).sum::<usize>();
            before.decoder += part.iter().map(|it| it.tokens.len()).sum::<usize>();
        }
        self.losses.push(loss);
        Ok(())
    }

    fn update(&mut self, lesson: &Lesson) -> Result {
        for (tensor, gradient) in self.weights.trained.iter_mut().zip(&mut self.gradients) {
            if tensor.rate_factor > 0.0 {
                let rate = lesson.rate * tensor.rate_factor;
                let step = adamw::Step::new(rate, self.recipe.weight_decay, lesson.done);
                let [first, second] = &mut tensor.moments;
                self.kernels.adamw(step, [&mut tensor.values, gradient, first, second])?;
                tensor.round(&self.kernels)?;
            }
        }
        Ok(())
    }

    /// Cuts a batch so that no part's activations pass `most_bytes`, and no array of them passes a
    /// buffer, unless one sequence's do.
    pub(super) fn parts<'s>(
        &self,
        sequences: &'s [Sequence],
        most_bytes: usize,
    ) -> Vec<&'s [Sequence]> {
        let widths = |stack: &Stack| Vec::from_iter(stack.linears().iter().map(|it| it.outputs()));
        let decoder = widths(&self.network.decoder);
        let encoder = self.network.encoder.as_ref().map_or(Vec::new(), |it| widths(&it.stack));
        let widest = encoder.iter().chain(&decoder).copied().max().unwrap_or(0);
        let [encoder, decoder] = [encoder, decoder].map(|widths| widths.iter().sum::<usize>());
        let vocab = self.network.output.outputs();
        let fits = |sizes: [usize; 3]| {
            let [prompts, tokens, targets] = sizes.map(|rows| self.kernels.bucket(rows));
            let floats = prompts * encoder + tokens * decoder + targets * vocab;
            let largest = (prompts.max(tokens) * widest).max(targets * vocab);
            floats * COPIES * size_of::<f32>() <= most_bytes
                && largest <= self.kernels.buffer_limit()
        };

        let (mut parts, mut first, mut sizes) = (Vec::new(), 0, [0; 3]);
        for (at, sequence) in sequences.iter().enumerate() {
            let own = [sequence.prompt.len(), sequence.tokens.len(), sequence.targets.len()];
            sizes = [0, 1, 2].map(|kind| sizes[kind] + own[kind]);
            if at > first && !fits(sizes) {
                parts.push(&sequences[first..at]);
                (first, sizes) = (at, own);
            }
        }
        parts.push(&sequences[first..]);
        parts
    }
}

/// The factor on each target's loss.
fn weight_of(sequences: &[Sequence]) -> f32 {
    (sequences.iter().map(|it| it.targets.len()).sum::<usize>() as f32).recip()
}

impl<K: Kernels> Engine for Student<K> {
    fn learn(&mut self, lesson: &Lesson) -> Result {
        self.weights.freeze(&self.kernels, &self.network)?;
        self.kernels.clone().enter(|| self.differentiate(lesson).and_then(|()| self.update(lesson)))
    }

    fn losses(&mut self) -> Result<Vec<f32>> {
        let (kernels, losses) = (&self.kernels, std::mem::take(&mut self.losses));
        kernels.enter(|| losses.iter().map(|loss| Ok(kernels.read(loss)?[0])).collect())
    }

    fn loss_of(&self, examples: &[Example]) -> Result<f32> {
        let Self { kernels, network, weights, .. } = self;
        let (sequences, random) = (sequences(network, examples), random(0, "dropout", 0));
        let mut pass = Pass { kernels, network, weights, gradients: &mut [], dropout: 0.0, random };
        kernels.enter(|| {
            let mut loss = kernels.zeros(1)?;
            pass.run(&sequences, RowsBefore::default(), weight_of(&sequences), &mut loss)?;
            Ok(kernels.read(&loss)?[0])
        })
    }

    fn works_ahead(&self) -> bool {
        K::IS_ASYNCHRONOUS
    }

    fn release(&mut self) {
        self.weights.release();
        self.kernels.release();
    }

    fn free_bytes(&self) -> usize {
        self.kernels.free_bytes()
    }

    fn lengths(&self) -> Vec<usize> {
        self.gradients.iter().map(K::length).collect()
    }

    fn read(&self, tensor: usize, array: Array) -> Result<Vec<f32>> {
        let Trained { values, moments: [first, second], .. } = &self.weights.trained[tensor];
        let buffer = match array {
            Array::Values => values,
            Array::FirstMoment => first,
            Array::SecondMoment => second,
        };
        self.kernels.enter(|| self.kernels.read(buffer))
    }

    fn write(&mut self, tensor: usize, array: Array, values: &[f32]) -> Result {
        let (kernels, tensor) = (&self.kernels, &mut self.weights.trained[tensor]);
        kernels.enter(|| {
            let buffer = kernels.upload(values)?;
            match array {
                Array::Values => tensor.values = buffer,
                Array::FirstMoment => tensor.moments[0] = buffer,
                Array::SecondMoment => tensor.moments[1] = buffer,
            }
            tensor.round(kernels)
        })
    }

    fn change(&self, name: &str) -> Result<Change> {
        let Some(weight) = self.weights.tensors.get(name) else { return Ok(Change::None) };
        let read = |number| self.read(number, Array::Values);
        Ok(match (&weight.base, weight.adapter, weight.new_rows) {
            (&Base::Trained(number), ..) => Change::Whole(read(number)?),
            (_, Some([a, b]), _) => Change::LowRank { a: read(a)?, b: read(b)? },
            (_, _, Some(rows)) => Change::Rows(read(rows)?),
            _ => Change::None,
        })
    }
}
