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
    program::{Launch, Part, Place},
    sizes::Sizes,
};
use crate::{
    device::DeviceError,
    kernel::cube::{
        Buffer, FixedSearch, Graphs, Kernel, Selector, UNITS, bucket, buckets,
        transformer::{Call, Row},
    },
    models::transformer::{layers::Positions, prefill::Prefill},
};

/// Room in the plan for each slot: its row, its place in a context, and a share of the calls.
pub(super) const PLAN_WORDS: usize = size_of::<Row>() / 4 + 2;
/// Room for an ID's positions after those of the longest prompt.
const SPARE_POSITIONS: usize = 256;

pub(super) struct Engine {
    /// By the rows that they have workgroups for.
    graphs: Graphs<(Part, usize)>,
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
struct Buffers {
    plan: Buffer,
    rotations: Buffer,
    /// The positions that `rotations` has.
    positions: usize,
    pool: Pool,
    residual: Buffer,
    normed: Buffer,
    projected: Buffer,
    queries: Buffer,
    mixed: Buffer,
    outputs: Buffer,
    logits: Buffer,
}

impl Engine {
    pub fn new(model: Arc<Model>) -> Result<Self, DeviceError> {
        let (stream, sizes) = (&model.stream, model.sizes);
        let floats = |what, rows: usize, place| {
            stream.allocate(what, rows * model.program.width_of(place), DType::F32)
        };
        let activations = |place| floats("the activations", sizes.rows, place);
        let positions = model.network.limits.default_tokens + SPARE_POSITIONS;
        let buffers = Buffers {
            plan: stream.allocate("the plan of a search", PLAN_WORDS * sizes.slots, DType::I32)?,
            rotations: rotations(&model, positions)?,
            positions,
            residual: activations(Place::Normed)?,
            normed: activations(Place::Normed)?,
            projected: activations(Place::Projected)?,
            queries: activations(Place::Queries)?,
            mixed: activations(Place::Mixed)?,
            outputs: floats("the activations", sizes.outputs, Place::Outputs)?,
            logits: floats("the logits", sizes.outputs, Place::Logits)?,
            // Another process may hold memory that was counted as free. The pool then grows by need.
            pool: Pool::new(stream, model.slot, sizes.slots)
                .or_else(|_| Pool::new(stream, model.slot, sizes.rows))?,
        };
        Ok(Self {
            graphs: Graphs::new(),
            selector: Selector::new(stream, &buffers.logits, [sizes.outputs, model.vocab()])?,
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

    pub fn take_slots(&mut self, count: usize) -> Result<Slots, DeviceError> {
        if self.buffers.pool.free() < count {
            self.prefill.forget();
        }
        let pool = &self.buffers.pool;
        self.reserve_slots(pool.capacity - pool.free() + count)?;
        Ok(self.buffers.pool.take(count))
    }

    /// Uploads the calls, for [`run`](Self::run) to make.
    pub fn upload(&mut self, mut calls: Calls) -> Result<(), DeviceError> {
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
    pub fn run(&mut self) -> Result<(), DeviceError> {
        while let Some((part, call)) = self.waiting.pop_front() {
            self.replay(part, bucket(call.rows as usize))?;
            if call.outputs > 0 {
                self.replay(Part::Output, bucket(call.outputs as usize))?;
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
    pub fn gather(&mut self, words: &[u32], outputs: usize) -> Result<Vec<u32>, DeviceError> {
        let (stream, Buffers { plan, logits, .. }) = (&self.model.stream, &self.buffers);
        if words.len() > self.gathered.meta.num_elements() {
            let length = (2 * words.len()).min(stream.buffer_limit() / 4).max(words.len());
            self.gathered = stream.allocate("the children's logits", length, DType::I32)?;
        }
        stream.write_words(&self.gathered, words);
        let buffers = [plan, logits, logits, &self.gathered];
        stream.launch(Kernel::GatherChildren(self.model.vocab() as u32, buffers), outputs);
        stream.read_words(&self.gathered, 0..words.len())
    }

    /// Captures every graph that a search of an index can need, from its [idle](FixedSearch::idle) one.
    /// A prompt and an ID have up to `tokens` together.
    pub fn warm_up(&mut self, idle: &FixedSearch, tokens: usize) -> Result<(), DeviceError> {
        let Sizes { rows, outputs, .. } = self.model.sizes;
        self.reserve_slots(Sizes::slots_for(tokens).min(self.model.sizes.most_slots))?;
        // A call without rows launches every kernel, and none of them does any work.
        let mut calls = Calls::new();
        calls.push(Part::Decoder, &[]);
        calls.positions = tokens;
        self.upload(calls)?;
        let encoder_rows = self.model.network.encoder.as_ref().map(|_| (Part::Encoder, rows));
        for (part, most) in
            [(Part::Decoder, rows), (Part::Output, outputs)].into_iter().chain(encoder_rows)
        {
            buckets(most).try_for_each(|rows| self.replay(part, rows))?;
        }
        self.gather(&[0], 1)?;
        self.selector.warm_up(idle)
    }

    fn replay(&mut self, part: Part, rows: usize) -> Result<(), DeviceError> {
        let launches = || self.buffers.launch(&self.model, &self.selector.outbox, part, rows);
        self.graphs.run(&self.model.stream, (part, rows), launches)
    }

    fn reserve_slots(&mut self, needed: usize) -> Result<(), DeviceError> {
        let (stream, pool) = (&self.model.stream, &mut self.buffers.pool);
        if needed > pool.capacity {
            let ample = (2 * pool.capacity).min(self.model.sizes.most_slots).max(needed);
            pool.grow(stream, ample).or_else(|_| pool.grow(stream, needed))?;
            self.graphs = Graphs::new();
        }
        Ok(())
    }

    fn reserve_positions(&mut self, needed: usize) -> Result<(), DeviceError> {
        if needed > self.buffers.positions {
            let positions = needed.next_power_of_two();
            self.buffers.rotations = rotations(&self.model, positions)?;
            (self.graphs, self.buffers.positions) = (Graphs::new(), positions);
        }
        Ok(())
    }
}

/// The cosine and the sine of each position's angles, if the model rotates.
fn rotations(model: &Model, positions: usize) -> Result<Buffer, DeviceError> {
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
    /// With workgroups for up to `rows`.
    fn launch(&self, model: &Model, outbox: &Buffer, part: Part, rows: usize) {
        let Self { plan, rotations, pool, residual, projected, queries, mixed, .. } = self;
        let constants = &model.program.constants;
        if part != Part::Output {
            model.stream.launch(Kernel::BeginCall([plan, outbox, &pool.parents]), 1);
        }
        let for_elements = |width: usize| (rows * width).div_ceil(UNITS as usize);
        for launch in model.program.launches(part) {
            let (kernel, workgroups) = match *launch {
                Launch::Embed(embedding, ref table) => {
                    let buffers = [plan, constants, table, projected];
                    (Kernel::Embed(embedding, buffers), for_elements(embedding.width as usize))
                }
                Launch::AddNorm(norm, to) => {
                    let buffers = [plan, constants, projected, residual, self.at(to)];
                    (Kernel::AddNorm(norm, buffers), rows)
                }
                Launch::Multiply { product, ref weights, from, to } => {
                    let (product, tiles) = product.tiled(rows);
                    let buffers = [plan, constants, self.at(from), weights, self.at(to)];
                    (Kernel::Multiply(product, buffers), tiles)
                }
                Launch::Store(storing, layer) => {
                    let buffers =
                        [plan, constants, rotations, projected, queries, &pool.layers[layer]];
                    (Kernel::Store(storing, buffers), for_elements(storing.width()))
                }
                Launch::Attend(attention, layer) => {
                    let buffers =
                        [plan, constants, &pool.parents, queries, &pool.layers[layer], mixed];
                    (Kernel::Attend(attention, buffers), attention.workgroups(rows))
                }
                Launch::Activate(gate) => {
                    let buffers = [plan, projected, mixed];
                    (Kernel::Activate(gate, buffers), for_elements(gate.width as usize))
                }
            };
            model.stream.launch(kernel, workgroups);
        }
    }

    fn at(&self, place: Place) -> &Buffer {
        match place {
            Place::Normed => &self.normed,
            Place::Projected => &self.projected,
            Place::Queries => &self.queries,
            Place::Mixed => &self.mixed,
            Place::Outputs => &self.outputs,
            Place::Logits => &self.logits,
        }
    }
}
