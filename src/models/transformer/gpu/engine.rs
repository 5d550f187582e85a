//! The one owner of a model's buffers on a GPU, and of the graphs that bind them.
//!
//! The buffers are allocated once, for the batches that the device has room for. Only a search that
//! is larger than those replaces one, and the graphs are then captured again.

use std::{collections::VecDeque, sync::Arc};

use burn::tensor::DType;

use super::{
    Model,
    cache::{Pool, Slots},
    calls::{Calls, Computed},
    launcher::{self, Extent, Launcher},
    program::{Part, Place},
    sizes::Sizes,
};
use crate::{
    Error,
    kernel::cube::{
        Buffer, FixedSearch, Graphs, Kernel, Selector,
        transformer::{Call, Row},
    },
    models::transformer::{layers::Positions, prefill::Prefill},
};

/// Room in the plan for each slot: its row, its place in a context, its tile, and a share of the calls.
pub(super) const PLAN_WORDS: usize = size_of::<Row>() / 4 + 3;
/// Room for an ID's positions after those of the longest prompt.
const SPARE_POSITIONS: usize = 256;

pub(super) struct Engine {
    /// By the rows that they have workgroups for.
    graphs: Graphs<(Part, usize)>,
    launcher: Box<dyn Launcher>,
    buffers: Buffers,
    pub model: Arc<Model>,
    pub selector: Selector,
    pub prefill: Prefill<Slots>,
    /// The calls that have been uploaded, and have not run.
    waiting: VecDeque<(Part, Call)>,
    computed: Option<Computed>,
    /// What a search on the host reads. No graph binds it.
    gathered: Buffer,
}

/// What the graphs bind, beside the weights and the selector's outbox.
pub(super) struct Buffers {
    pub plan: Buffer,
    pub rotations: Buffer,
    /// The positions that `rotations` has.
    positions: usize,
    pub pool: Pool,
    pub residual: Buffer,
    normed: Buffer,
    pub projected: Buffer,
    pub queries: Buffer,
    pub mixed: Buffer,
    outputs: Buffer,
    logits: Buffer,
}

impl Engine {
    pub fn new(model: Arc<Model>) -> Result<Self, Error> {
        let (stream, sizes) = (&model.stream, model.sizes);
        let launcher = launcher::choose(&model)?;
        let floats = |what, rows: usize, place, dtype| {
            stream.allocate(what, rows * model.program.width_of(place), dtype)
        };
        let activations =
            |place| floats("the activations", sizes.rows, place, launcher.activations());
        let positions = model.network.limits.default_tokens + SPARE_POSITIONS;
        let buffers = Buffers {
            plan: stream.allocate("the plan of a search", PLAN_WORDS * sizes.slots, DType::I32)?,
            rotations: rotations(&model, positions)?,
            positions,
            residual: floats("the activations", sizes.rows, Place::Residual, DType::F32)?,
            normed: activations(Place::Normed)?,
            projected: activations(Place::Projected)?,
            queries: activations(Place::Queries)?,
            mixed: activations(Place::Mixed)?,
            outputs: floats(
                "the activations",
                sizes.outputs,
                Place::Outputs,
                launcher.activations(),
            )?,
            logits: floats("the logits", sizes.outputs, Place::Logits, DType::F32)?,
            // Another process may hold memory that was counted as free. The pool then grows by need.
            pool: Pool::new(stream, model.slot, sizes.slots)
                .or_else(|_| Pool::new(stream, model.slot, sizes.rows))?,
        };
        let logits = [sizes.outputs, model.vocab()];
        Ok(Self {
            graphs: Graphs::new(),
            launcher,
            selector: Selector::new(stream, &buffers.logits, logits, model.logits_stride())?,
            buffers,
            prefill: Prefill::new(sizes.rows),
            waiting: VecDeque::new(),
            computed: None,
            gathered: stream.allocate("the children's logits", 1 << 16, DType::I32)?,
            model,
        })
    }

    pub fn logits(&self) -> &Buffer {
        &self.buffers.logits
    }

    pub fn owns(&self, slots: &Slots) -> bool {
        self.buffers.pool.owns(slots)
    }

    pub fn take_slots(&mut self, count: usize) -> Result<Slots, Error> {
        if self.buffers.pool.free() < count {
            self.prefill.forget();
        }
        let pool = &self.buffers.pool;
        self.reserve_slots(pool.capacity - pool.free() + count)?;
        Ok(self.buffers.pool.take(count))
    }

    pub fn new_calls(&self) -> Calls {
        Calls::new(self.launcher.tile_rows())
    }

    /// Uploads the calls, for [`run`](Self::run) to make.
    pub fn upload(&mut self, mut calls: Calls) -> Result<(), Error> {
        self.reserve_positions(calls.positions)?;
        let computed = calls.computed.take();
        let (words, list) = calls.finish();
        if words.len() > self.buffers.plan.meta.num_elements() {
            let plan =
                self.model.stream.allocate("the plan of a search", 2 * words.len(), DType::I32)?;
            (self.graphs, self.buffers.plan) = (Graphs::new(), plan);
        }
        self.model.stream.write_words(&self.buffers.plan, &words);
        (self.waiting, self.computed) = (list.into(), computed);
        Ok(())
    }

    /// Makes the waiting calls up to the next that gives logits, or all if none does.
    pub fn run(&mut self) -> Result<(), Error> {
        while let Some((part, call)) = self.waiting.pop_front() {
            self.replay(part, call.rows as usize)?;
            if call.outputs > 0 {
                self.score(&call)?;
                break;
            }
        }
        if let Some(Computed { prompts, contexts, cache }) = self.computed.take() {
            let max_bytes = self.model.sizes.kept_slots() * self.model.slot.bytes();
            self.prefill.keep(&prompts, &contexts, &cache, max_bytes);
        }
        Ok(())
    }

    /// What the kernel `gather_children` makes of `words`, for the last call's `outputs`.
    pub fn gather(&mut self, words: &[u32], outputs: usize) -> Result<Vec<u32>, Error> {
        let (stream, Buffers { plan, logits, .. }) = (&self.model.stream, &self.buffers);
        if words.len() > self.gathered.meta.num_elements() {
            let length = (2 * words.len()).min(stream.buffer_limit() / 4).max(words.len());
            self.gathered = stream.allocate("the children's logits", length, DType::I32)?;
        }
        stream.write_words(&self.gathered, words);
        let buffers = [plan, logits, logits, &self.gathered];
        stream.launch(Kernel::GatherChildren(self.model.logits_stride() as u32, buffers), outputs);
        stream.read_words(&self.gathered, 0..words.len())
    }

    /// Captures every graph that a search of an index can need, from its [idle](FixedSearch::idle) one.
    /// A prompt and an ID have up to `tokens` together.
    pub fn warm_up(&mut self, idle: &FixedSearch, tokens: usize) -> Result<(), Error> {
        let Sizes { rows, outputs, .. } = self.model.sizes;
        self.reserve_slots(Sizes::slots_for(tokens).min(self.model.sizes.most_slots))?;
        // A call without rows launches every kernel, and none of them writes to the cache.
        let mut calls = self.new_calls();
        calls.push(Part::Decoder, &[]);
        calls.positions = tokens;
        self.upload(calls)?;
        let encoder_rows = self.model.network.encoder.as_ref().map(|_| (Part::Encoder, rows));
        for (part, most) in
            [(Part::Decoder, rows), (Part::Output, outputs)].into_iter().chain(encoder_rows)
        {
            let mut rows = 0;
            while rows < most {
                rows = self.launcher.bucket(rows + 1);
                self.replay(part, rows)?;
            }
        }
        self.gather(&[0], 1)?;
        self.selector.warm_up(idle)
    }

    /// Runs the output layer after `call`.
    fn score(&mut self, call: &Call) -> Result<(), Error> {
        let tokens = call.first_token as usize..call.end_token as usize;
        if !self.launcher.fixes_tokens() || tokens.len() == self.model.vocab() {
            return self.replay(Part::Output, call.outputs as usize);
        }
        // It is one launch, which is not worth a graph for each range of tokens.
        let extent = Extent { rows: self.launcher.bucket(call.outputs as usize), tokens };
        let mut launches = self.model.program.launches(Part::Output).iter();
        launches.try_for_each(|it| self.launcher.launch(it, &self.model, &self.buffers, &extent))
    }

    fn replay(&mut self, part: Part, rows: usize) -> Result<(), Error> {
        let Self { graphs, launcher, buffers, model, selector, .. } = self;
        let extent = Extent { rows: launcher.bucket(rows), tokens: 0..model.vocab() };
        graphs.run(&model.stream, (part, extent.rows), || {
            if part != Part::Output {
                let buffers = [&buffers.plan, &selector.outbox, &buffers.pool.parents];
                model.stream.launch(Kernel::BeginCall(buffers), 1);
            }
            let mut launches = model.program.launches(part).iter();
            launches.try_for_each(|launch| launcher.launch(launch, model, buffers, &extent))
        })
    }

    fn reserve_slots(&mut self, needed: usize) -> Result<(), Error> {
        let (stream, pool) = (&self.model.stream, &mut self.buffers.pool);
        if needed > pool.capacity {
            let ample = (2 * pool.capacity).min(self.model.sizes.most_slots).max(needed);
            pool.grow(stream, ample).or_else(|_| pool.grow(stream, needed))?;
            self.graphs = Graphs::new();
        }
        Ok(())
    }

    fn reserve_positions(&mut self, needed: usize) -> Result<(), Error> {
        if needed > self.buffers.positions {
            let positions = needed.next_power_of_two();
            self.buffers.rotations = rotations(&self.model, positions)?;
            (self.graphs, self.buffers.positions) = (Graphs::new(), positions);
        }
        Ok(())
    }
}

/// The cosine and the sine of each position's angles, if the model rotates.
fn rotations(model: &Model, positions: usize) -> Result<Buffer, Error> {
    let mut table = Vec::new();
    if let Positions::Rotary(frequencies) = &model.network.decoder.positions {
        for position in 0..positions {
            // In f32, as in `transformers`: far into a prompt, the rounding shows.
            let angles = frequencies.iter().map(|frequency| position as f32 * frequency);
            table.extend(angles.flat_map(|angle| [angle.cos(), angle.sin()]));
        }
    }
    model.stream.upload("the rotary table", bytemuck::cast_slice(&table).to_vec(), DType::F32)
}

impl Buffers {
    pub fn at(&self, place: Place) -> &Buffer {
        match place {
            Place::Residual => &self.residual,
            Place::Normed => &self.normed,
            Place::Projected => &self.projected,
            Place::Queries => &self.queries,
            Place::Mixed => &self.mixed,
            Place::Outputs => &self.outputs,
            Place::Logits => &self.logits,
        }
    }
}
