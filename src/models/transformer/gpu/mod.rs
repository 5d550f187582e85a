//! The runner for WGPU and CUDA: fused kernels over fixed buffers, replayed as graphs.
//!
//! A network becomes a [`program`] of launches, for which a [`launcher`] has the kernels. The
//! [`engine`] owns the buffers that they bind, and a graph of them for each bucket of rows. A
//! search is a [`tree`] of tokens in the [`cache`], and says what it wants in a list of [`calls`]
//! that the kernels read on the device. Either the device runs the whole search ([`beams`]), or the
//! host asks for one call at a time ([`driven`]).

mod beams;
mod cache;
mod calls;
mod driven;
mod engine;
mod launcher;
#[cfg(feature = "cuda")]
mod nvidia;
mod program;
mod sizes;
#[cfg(all(test, feature = "wgpu", feature = "flex"))]
mod tests;
#[cfg(feature = "train")]
pub(super) mod training;
mod tree;
mod weights;

use std::sync::{Arc, Mutex};

use cache::SlotShape;
use driven::Driven;
use engine::Engine;
use program::Program;
use sizes::Sizes;
pub(crate) use weights::GpuMatrix;

use super::{
    Network,
    prefix_cache::Prompt,
    runner::{BatchLimits, Decoding, Runner},
};
use crate::{
    DeviceIndex, Error, ErrorKind,
    kernel::cube::{FixedSearch, Stream},
    lock::lock,
    retrieve::Load,
    search::schedule::{Schedule, Searched},
};

pub(super) struct GpuRunner {
    model: Arc<Model>,
    /// Made by the first search, since a model may be opened only to be trained or saved.
    engine: Mutex<Option<Engine>>,
}

/// What never changes.
struct Model {
    network: Arc<Network>,
    stream: Stream,
    program: Program,
    slot: SlotShape,
    sizes: Sizes,
}

impl Model {
    fn new(network: &Arc<Network>, stream: &Stream) -> Result<Self, Error> {
        let (program, decoder) = (Program::new(network, stream)?, &network.decoder);
        let slot = SlotShape {
            layers: decoder.layers.len(),
            width: decoder.heads.entry_width(),
            dtype: program.dtype,
        };
        let sizes = Sizes::for_device(network, &program, slot, stream);
        Ok(Self { network: network.clone(), stream: stream.clone(), program, slot, sizes })
    }

    fn vocab(&self) -> usize {
        self.network.output.outputs()
    }

    /// From one row of logits to the next.
    fn logits_stride(&self) -> usize {
        self.vocab().next_multiple_of(program::ALIGNMENT)
    }
}

impl GpuRunner {
    pub fn new(network: &Arc<Network>, stream: &Stream) -> Result<Self, Error> {
        Ok(Self { model: Model::new(network, stream)?.into(), engine: Mutex::default() })
    }

    /// One thread at a time has the engine. After a fault its buffers may hold anything, so the next
    /// search gets new ones.
    fn with_engine<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> Result<T, Error> + Send,
    ) -> Result<T, Error> {
        self.model.stream.enter(|| {
            let mut kept = lock(&self.engine);
            let mut engine = kept.take().map_or_else(|| Engine::new(self.model.clone()), Ok)?;
            let result = work(&mut engine);
            if !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Device) {
                *kept = Some(engine);
            }
            result
        })
    }
}

impl Runner for GpuRunner {
    fn start(self: Arc<Self>, prompts: Vec<Prompt>, _: usize) -> Box<dyn Decoding> {
        Box::new(Driven::new(self, prompts))
    }

    fn search_whole(
        &self,
        prompts: Vec<Prompt>,
        schedule: &Schedule,
    ) -> Result<Option<Searched>, Error> {
        let Schedule { index, roots, plans, .. } = schedule;
        if *index.device() != self.model.stream.device() {
            return Ok(None);
        }
        let arrays = Vec::from_iter((0..plans.len()).map(|level| schedule.arrays(level)));
        let logits = [self.model.sizes.outputs, self.model.vocab()];
        let Some(fixed) = FixedSearch::new(index, roots, plans, &arrays, logits) else {
            return Ok(None);
        };
        self.with_engine(|engine| beams::search(engine, prompts, schedule, &fixed)).map(Some)
    }

    fn batch_limits(&self) -> BatchLimits {
        BatchLimits { rows: self.model.sizes.outputs, queries: self.model.sizes.outputs }
    }

    /// The host holds only the plan, in a few copies.
    fn search_bytes(&self, lengths: &[usize], load: Load, _: usize) -> usize {
        let tokens = lengths.iter().sum::<usize>() + lengths.len() * load.prefixes;
        4 * tokens * engine::PLAN_WORDS * size_of::<u32>()
    }

    /// The cache grows only for a query that cannot be split.
    fn has_room(&self, queries: usize, tokens: usize) -> bool {
        let sizes = self.model.sizes;
        tokens <= if queries == 1 { sizes.most_slots } else { sizes.search_slots() }
    }

    fn warm_up(&self, index: &DeviceIndex, max_tokens: usize) -> Result<(), Error> {
        let idle = FixedSearch::idle(index, self.model.sizes.outputs);
        self.with_engine(|engine| engine.warm_up(&idle, max_tokens + index.index().max_length()))
    }
}
