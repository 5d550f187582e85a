//! The fused step for a model that keeps its logits in one buffer: a fixed workspace, and a graph for
//! each level of an index and each bucket of rows.

use std::sync::Weak;

use burn::tensor::DType;
use cubecl::zspace::metadata::Metadata;

use super::{
    layout::{Layout, outbox_words, place_of_step},
    scalars::Step,
    step::{self, Buffers, Extent, covers, covers_logits},
    stream::{Buffer, Graphs, Stream, bucket, buckets, int_buffer},
};
use crate::{
    Error,
    device::{DeviceIndex, DeviceLevel, Kernel},
    kernel::{Arrays, HostOutputs, plan::Plan},
};

/// Room in a warm workspace for what is not scratch, which is mostly the lists of rules.
const SPARE_WORDS: usize = 1 << 21;

/// A search as a [`Selector`] takes it.
pub(crate) struct FixedSearch {
    index: Weak<[DeviceLevel]>,
    layout: Layout,
    first_words: Vec<u32>,
    /// For each level, [its arrays](Buffers::of_level).
    levels: Vec<[Option<Buffer>; 6]>,
}

impl FixedSearch {
    /// `None` if it is past the kernels' sizes, or past logits of `[rows, vocab]`.
    pub fn new(
        index: &DeviceIndex,
        roots: &HostOutputs,
        plans: &[Plan],
        arrays: &[Arrays],
        [rows, vocab]: [usize; 2],
    ) -> Option<Self> {
        let fits = |(plan, arrays): (&Plan, &Arrays)| {
            covers(plan) && plan.batch * plan.width <= rows && arrays.map.columns <= vocab
        };
        if index.kernel() != Kernel::Gpu
            || !covers_logits([rows, vocab])
            || !plans.iter().zip(arrays).all(fits)
        {
            return None;
        }
        let (layout, first_words) = Layout::new(roots, plans, arrays);
        let levels = arrays.iter().map(|&arrays| buffers_of(arrays)).collect();
        let search = Self { index: index.identity(), layout, first_words, levels };
        (search.layout.length <= most_words(index.buffer_limit())).then_some(search)
    }

    /// One that has no rows at any level of `index`, with a workspace for any that has up to `rows`.
    pub fn idle(index: &DeviceIndex, rows: usize) -> Self {
        let (mut steps, mut levels, mut candidates) = (Vec::new(), Vec::new(), 0);
        for level in 0..index.index().max_length() {
            let slots = index.index().slots(level);
            candidates = candidates.max(rows * slots);
            steps.push(Step { slots: slots as u32, ..Default::default() });
            levels.push(buffers_of(Arrays::without_rules(index, level)));
        }
        // A candidate has a cost, and may have a score apart.
        let length = (2 * candidates + SPARE_WORDS).min(most_words(index.buffer_limit()));
        let first_words = vec![0; place_of_step(steps.len()) as usize];
        let layout = Layout { steps, history: 0..0, length };
        Self { index: index.identity(), layout, first_words, levels }
    }

    /// Where the step of `level` leaves its beams' tokens, and their parents, in the outbox.
    pub fn beams_after(&self, level: usize) -> [u32; 2] {
        let outbox = self.layout.steps[level].outbox;
        [outbox.tokens, outbox.parents]
    }
}

fn buffers_of(arrays: Arrays) -> [Option<Buffer>; 6] {
    Buffers::of_level(arrays).map(|array| array.map(int_buffer))
}

fn most_words(buffer_limit: usize) -> usize {
    (buffer_limit / 4).min(1 << 29)
}

/// They bind the index's arrays, so they go when it has.
struct IndexGraphs {
    index: Weak<[DeviceLevel]>,
    by_level_and_bucket: Graphs<(usize, usize)>,
}

pub(crate) struct Selector {
    graphs: Vec<IndexGraphs>,
    stream: Stream,
    /// `[rows, vocab]`, in f32.
    logits: Buffer,
    work: Buffer,
    stand_in: Buffer,
    pub outbox: Buffer,
}

impl Selector {
    /// The rows of `logits` lie `stride` apart.
    pub fn new(
        stream: &Stream,
        logits: &Buffer,
        shape: [usize; 2],
        stride: usize,
    ) -> Result<Self, Error> {
        let words = |length| stream.allocate("the search's workspace", length, DType::I32);
        let Buffer { client, device, handle, dtype, .. } = logits.clone();
        Ok(Self {
            graphs: Vec::new(),
            stream: stream.clone(),
            logits: Buffer::new(client, handle, Metadata::new(shape, [stride, 1]), device, dtype),
            work: words(1)?,
            stand_in: words(1)?,
            outbox: words(outbox_words(shape[0]))?,
        })
    }

    /// Uploads all that the steps of `search` need.
    pub fn begin(&mut self, search: &FixedSearch) -> Result<(), Error> {
        self.graphs.retain(|graphs| graphs.index.strong_count() > 0);
        let needed = search.layout.length;
        if needed > self.work.meta.num_elements() {
            let length = needed.next_power_of_two().min(self.stream.buffer_limit() / 4).max(needed);
            let work = self.stream.allocate("the search's workspace", length, DType::I32)?;
            self.graphs.clear();
            self.work = work;
        }
        self.stream.write_words(&self.work, &search.first_words);
        Ok(())
    }

    /// Takes the step of `level`, from the logits that are in the buffer by then.
    pub fn step(&mut self, search: &FixedSearch, level: usize) -> Result<(), Error> {
        let step = &search.layout.steps[level];
        self.select(search, level, bucket((step.batch * step.beams) as usize))
    }

    /// Captures every graph of an [idle](FixedSearch::idle) search's index.
    pub fn warm_up(&mut self, idle: &FixedSearch) -> Result<(), Error> {
        self.begin(idle)?;
        for level in 0..idle.levels.len() {
            for rows in buckets(self.logits.meta.shape()[0]) {
                self.select(idle, level, rows)?;
            }
        }
        // The filters of a batch are joined by this kernel.
        self.stream.copy(&self.stand_in, 1, &self.outbox);
        self.stream.sync(&self.outbox)
    }

    /// The status bits that any query has after the step of `level`.
    pub fn status(&self, search: &FixedSearch, level: usize) -> Result<i32, Error> {
        let step = &search.layout.steps[level];
        let first = step.after.status as usize;
        let each = self.stream.read_words(&self.work, first..first + step.batch as usize)?;
        Ok(each.iter().fold(0, |any, flags| any | flags) as i32)
    }

    /// The outputs of the first `done` steps.
    pub fn outputs(&self, search: &FixedSearch, done: usize) -> Result<Vec<HostOutputs>, Error> {
        let history = self.stream.read_words(&self.work, search.layout.history.clone())?;
        Ok(search.layout.outputs(done, &history))
    }

    #[cfg(all(test, feature = "wgpu", feature = "flex"))]
    pub fn has_graphs(&self) -> bool {
        !self.graphs.is_empty()
    }

    fn select(&mut self, search: &FixedSearch, level: usize, rows: usize) -> Result<(), Error> {
        let extent = Extent::of_any(level, rows, search.layout.steps[level].slots as usize);
        let arrays = &search.levels[level];
        let launches = || {
            let [starts, kinds, scored, selected, filters, boosts] =
                arrays.clone().map(|array| array.unwrap_or_else(|| self.stand_in.clone()));
            let (work, stand_in) = (self.work.clone(), self.stand_in.clone());
            let (edges, logits) = ([scored, selected], Some(self.logits.clone()));
            let buffers = Buffers { work, stand_in, starts, kinds, edges, filters, boosts, logits };
            step::run(self.stream.client(), extent, &buffers, &self.outbox);
            Ok(())
        };
        // A prepared filter or boost has a buffer of its own, which no graph could know. Launching
        // these few kernels costs less than copying it to one that a graph does.
        let is_prepared = matches!(arrays, [.., Some(_), _] | [.., Some(_)]);
        if is_prepared || !arrays.iter().flatten().all(|array| self.stream.owns(array)) {
            return launches();
        }
        let known = self.graphs.iter().position(|graphs| graphs.index.ptr_eq(&search.index));
        let place = known.unwrap_or(self.graphs.len());
        if known.is_none() {
            self.graphs.push(IndexGraphs {
                index: search.index.clone(),
                by_level_and_bucket: Graphs::new(),
            });
        }
        self.graphs[place].by_level_and_bucket.run(&self.stream, (level, rows), launches)
    }
}
