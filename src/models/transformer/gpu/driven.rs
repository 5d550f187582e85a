//! A search that the host drives: exact search, a decoding loop of the user's own, or a beam search that
//! is larger than the engine's buffers. Each call is split into pieces that fit them.

use std::{ops::Range, sync::Arc};

use burn::tensor::{DType, Tensor};

use super::{
    GpuRunner,
    engine::Engine,
    tree::{NewPrefix, Tree},
};
use crate::{
    Error, ModelError, Scoring, Step,
    kernel::{
        cube::{float_buffer, transformer::NORMALISER_WORDS},
        log_probs::{Wanted, from_gathered},
        simd::Normaliser,
    },
    models::transformer::{prefix_cache::Prompt, runner::Decoding},
    search::{Children, Expansion},
};

const AFTER_ERROR: &str = "this search cannot go on after its earlier error";

pub(super) struct Driven {
    runner: Arc<GpuRunner>,
    /// An error takes it, since some of its prefixes were then never computed.
    tree: Option<Tree>,
    /// The number of the last step's first prefix.
    last_step: usize,
}

impl Driven {
    pub fn new(runner: Arc<GpuRunner>, prompts: Vec<Prompt>) -> Self {
        Self { runner, tree: Some(Tree::new(prompts)), last_step: 0 }
    }

    /// A search that has lost its cache fails alone: nothing is wrong with the new engine.
    fn go_on<T: Send + 'static>(
        &self,
        tree: &mut Tree,
        work: impl FnOnce(&mut Engine, &mut Tree) -> Result<T, Error> + Send,
    ) -> Result<T, ModelError> {
        let result = self
            .runner
            .with_engine(|engine| tree.is_in(engine).then(|| work(engine, tree)).transpose())?;
        Ok(result.ok_or("an earlier fault of the device lost this search's cache")?)
    }
}

impl Decoding for Driven {
    fn logits(&mut self, step: &Step) -> Result<Tensor<2>, ModelError> {
        let mut tree = self.tree.take().ok_or(AFTER_ERROR)?;
        let (model, beams) = (&self.runner.model, step.to_host()?);
        let (rows, vocab, piece) = (step.rows(), model.vocab(), model.sizes.outputs);
        let mut prefixes = Vec::with_capacity(rows);
        for (row, (&token, &parent)) in beams.tokens().iter().zip(beams.parents()).enumerate() {
            let parent = (step.level() > 0).then_some(self.last_step + parent as usize);
            if parent.is_some_and(|parent| parent >= tree.len()) {
                return Err("a beam does not continue one of the step before".into());
            }
            model.network.limits.check_token(token)?;
            prefixes.push(NewPrefix {
                query: row / step.beams(),
                parent,
                token,
                output: Some(row % piece),
            });
        }
        self.last_step = tree.len();

        model.stream.check_size("a step's logits", rows * vocab * size_of::<f32>())?;
        let logits = Tensor::<1>::empty([rows * vocab], (&model.stream.device(), DType::F32));
        let target = float_buffer(&logits);
        self.go_on(&mut tree, |engine, tree| {
            model.stream.check_allocated("a step's logits", &target.handle)?;
            for (number, prefixes) in prefixes.chunks(piece).enumerate() {
                compute(engine, tree, prefixes, 0..vocab as u32)?;
                let (shape, place) = ([prefixes.len(), vocab], number * piece * vocab);
                let stride = model.logits_stride();
                model.stream.copy_rows(engine.logits(), shape, stride, &target, place);
            }
            // The tensor belongs to the caller's stream, which does not wait for what another writes.
            model.stream.sync(&target)
        })?;
        self.tree = Some(tree);
        Ok(logits.reshape([rows, vocab]))
    }

    fn expand(&mut self, call: &Expansion) -> Result<Vec<Children>, ModelError> {
        let mut tree = self.tree.take().ok_or(AFTER_ERROR)?;
        let (model, mut children) = (&self.runner.model, Vec::new());
        let (vocab, whole_row) = (model.vocab(), call.scoring() == Scoring::Full);
        for piece in call.prefixes().chunks(model.sizes.outputs) {
            let (mut prefixes, mut wanted) = (Vec::with_capacity(piece.len()), Vec::new());
            for prefix in piece {
                model.network.limits.check_token(prefix.token)?;
                let output = prefix.is_scored.then_some(wanted.len());
                if let Some(row) = output {
                    call.index().check_shape(prefix.length, 1, [1, vocab])?;
                    wanted.push(Wanted { row, columns: call.children(prefix).collect() });
                }
                prefixes.push(NewPrefix {
                    query: prefix.query,
                    parent: prefix.parent,
                    token: prefix.token,
                    output,
                });
            }
            let columns = || wanted.iter().flat_map(|wanted| &wanted.columns).copied();
            let tokens = match (columns().min(), columns().max()) {
                (Some(lowest), Some(highest)) if !whole_row => lowest..highest + 1,
                _ => 0..vocab as u32,
            };
            let log_probs = self.go_on(&mut tree, |engine, tree| {
                compute(engine, tree, &prefixes, tokens)?;
                log_probs(engine, &wanted, whole_row)
            })?;
            children.extend(log_probs.into_iter().map(Children::new));
        }
        self.tree = Some(tree);
        Ok(children)
    }
}

/// Runs the model on `prefixes`, and leaves the logits of `tokens` in the engine.
fn compute(
    engine: &mut Engine,
    tree: &mut Tree,
    prefixes: &[NewPrefix],
    tokens: Range<u32>,
) -> Result<(), Error> {
    let mut calls = engine.new_calls();
    tree.plan(engine, &mut calls, prefixes)?;
    calls.score(prefixes.iter().filter(|prefix| prefix.output.is_some()).count(), tokens);
    engine.upload(calls)?;
    engine.run()
}

/// What [`crate::kernel::log_probs::read`] gives, from the logits that are in the engine.
fn log_probs(
    engine: &mut Engine,
    wanted: &[Wanted],
    whole_row: bool,
) -> Result<Vec<Vec<f32>>, Error> {
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let sums = NORMALISER_WORDS * wanted.len();
    let (mut words, first_child) = (vec![0; sums], sums + wanted.len() + 1);
    words.push(first_child as u32);
    for Wanted { columns, .. } in wanted {
        words.push(words[words.len() - 1] + columns.len() as u32);
    }
    words.extend(wanted.iter().flat_map(|wanted| &wanted.columns));

    let words = engine.gather(&words, wanted.len())?;
    let normaliser = |&[top, sum, fault]: &[u32; NORMALISER_WORDS]| {
        let (shift, log_sum) = (f32::from_bits(top), f32::from_bits(sum).max(1.0).ln());
        (fault == 0).then_some(Normaliser { shift, log_sum })
    };
    let normalisers = Vec::from_iter(words[..sums].as_chunks().0.iter().map(normaliser));
    let logits = bytemuck::cast_slice(&words[first_child..]);
    Ok(from_gathered(logits, whole_row.then_some(&normalisers), wanted))
}
