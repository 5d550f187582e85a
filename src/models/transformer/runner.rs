//! The boundary between a network's description and what runs it.

use std::{fmt, sync::Arc};

use burn::tensor::Tensor;

use super::{
    Network,
    matrix::Matrix,
    prefix_cache::Prompt,
    tensor::{Plain, TensorRunner},
};
use crate::{
    DeviceIndex, Error, ModelError, Step,
    retrieve::Load,
    search::{
        Children, Expansion,
        schedule::{Schedule, Searched},
    },
};

/// Runs a network's searches. It is always given at least one prompt, and every prompt has passed
/// [`Limits::check_input`](super::Limits::check_input).
pub(crate) trait Runner: Send + Sync {
    /// Begins a search that the host drives. A prefix cache on the host may keep `cache_bytes`.
    fn start(self: Arc<Self>, prompts: Vec<Prompt>, cache_bytes: usize) -> Box<dyn Decoding>;

    /// [`Model::search_whole`](crate::Model::search_whole)
    fn search_whole(&self, _: Vec<Prompt>, _: &Schedule) -> Result<Option<Searched>, Error> {
        Ok(None)
    }

    /// [`TreeModel::prefers_tree`](crate::TreeModel::prefers_tree)
    fn prefers_tree(&self, _: &DeviceIndex) -> bool {
        false
    }

    fn batch_limits(&self) -> BatchLimits;

    /// The most that a search takes of the host's memory. It has prompts of these `lengths`, and IDs
    /// of up to `levels`.
    fn search_bytes(&self, lengths: &[usize], load: Load, levels: usize) -> usize;

    /// Whether the device has room for one search of so many `queries`, with so many `tokens` in all.
    fn has_room(&self, _queries: usize, _tokens: usize) -> bool {
        true
    }

    /// Does now what the first searches of `index` would otherwise wait for.
    fn warm_up(&self, _index: &DeviceIndex, _max_tokens: usize) -> Result<(), Error> {
        Ok(())
    }
}

/// One search of a [`Runner`]. It is asked for logits or for children, and never for both.
pub(crate) trait Decoding: Send + Sync {
    /// [`Model::logits`](crate::Model::logits)
    fn logits(&mut self, step: &Step) -> Result<Tensor<2>, ModelError>;

    /// [`TreeModel::expand`](crate::TreeModel::expand)
    fn expand(&mut self, call: &Expansion) -> Result<Vec<Children>, ModelError>;
}

/// The most that one search should carry. See [`Servable`](crate::retrieve::Servable).
pub(crate) struct BatchLimits {
    pub rows: usize,
    pub queries: usize,
}

/// The runner for the form in which the loader has put the weights.
pub(crate) fn for_network(network: &Arc<Network>) -> Result<Arc<dyn Runner>, Error> {
    Ok(match &network.output.weight {
        Matrix::Tensor(_) => Arc::new(TensorRunner::<Plain>::new(network.clone())),
        #[cfg(feature = "flex")]
        Matrix::Packed(..) => Arc::new(TensorRunner::<super::cpu::Cpu>::new(network.clone())),
        #[cfg(feature = "cube")]
        Matrix::Gpu(matrix) => Arc::new(super::gpu::GpuRunner::new(network, matrix.stream())?),
    })
}

/// Runs an encoder by itself, and gives a row for each token of `sequences`.
#[cfg(feature = "train")]
pub(crate) fn encode(encoder: &super::Stack, sequences: &[&[u32]]) -> Tensor<2> {
    use super::tensor::forward::encoder_states;

    let run = match encoder.embeddings.tokens {
        #[cfg(feature = "flex")]
        Matrix::Packed(..) => encoder_states::<super::cpu::Cpu>,
        _ => encoder_states::<Plain>,
    };
    let Ok((states, _)) = run(encoder, sequences, &Default::default()) else {
        unreachable!("only a watcher stops a call")
    };
    states
}

/// The state that a Hugging Face checkpoint keeps during one search.
pub struct CheckpointState {
    pub(crate) decoding: Box<dyn Decoding>,
    pub(crate) has_checked_index: bool,
}

impl fmt::Debug for CheckpointState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CheckpointState").finish_non_exhaustive()
    }
}
