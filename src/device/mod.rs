//! The index, its filters and its boosts as Burn tensors.

mod backend;
pub(crate) mod boosts;
#[cfg(feature = "cuda")]
mod cuda;
mod filter;
mod loss;
pub(crate) mod sizes;
pub(crate) mod tensors;
mod token_map;
mod transitions;

use std::sync::Arc;

pub(crate) use backend::check_compiler;
#[cfg(all(feature = "cube", feature = "retrieve"))]
pub(crate) use backend::has_fusion;
pub use backend::{Backend, Kernel};
#[cfg(feature = "cube")]
pub(crate) use backend::{gpu_client, warn_of_portable_path};
pub use boosts::Boosts;
use burn::tensor::{Device, StreamId, Tensor};
pub use filter::Filter;
pub(crate) use token_map::LevelMap;
pub use token_map::TokenMap;
pub use transitions::Transitions;

use crate::{
    Error, ErrorKind,
    index::{DenseMask, Index, level::Level},
};
use tensors::{PackedTensor, Words};

/// Marks a missing score or boost. It is finite because WGSL need not keep infinities.
pub(crate) const NO_SCORE: f32 = f32::MIN;

/// An [`Index`] on a Burn device, ready to search. Cloning it copies nothing.
///
/// On Flex and NdArray the sparse levels share their memory with the host index.
///
/// ```
/// use burn_static::{Backend, Catalog, Index, device::TokenMap};
///
/// let index = Index::build(&Catalog::from_ids([[0, 1], [2, 2]])?)?;
/// // For a model whose second code is a token from 256 on.
/// let tokens = TokenMap::Offsets(vec![0, 256]);
/// let index = index.to_device(&Backend::default().device()?)?.with_token_map(&tokens)?;
/// println!("searches run the {} kernel", index.kernel());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct DeviceIndex {
    index: Index,
    /// Without autodiff: no gradient flows into an index.
    device: Device,
    kernel: Kernel,
    /// The stream of the thread that uploaded the index.
    #[cfg_attr(
        not(feature = "retrieve"),
        expect(dead_code, reason = "only a retriever moves to it")
    )]
    stream: StreamId,
    buffer_limit: usize,
    levels: Arc<[DeviceLevel]>,
    maps: Arc<[LevelMap]>,
}

/// The tensors of one [`Level`].
#[derive(Debug)]
pub(crate) struct DeviceLevel {
    pub starts: PackedTensor,
    pub tokens: PackedTensor,
    pub kinds: PackedTensor,
    pub dense: Option<DenseTensors>,
}

/// One level of the [`DenseMask`].
#[derive(Debug)]
pub(crate) struct DenseTensors {
    pub bits: Words,
    pub next: Words,
}

impl Index {
    /// Puts the index on `device`.
    pub fn to_device(&self, device: &Device) -> Result<DeviceIndex, Error> {
        let device = without_autodiff(device);
        check_compiler(&device)?;
        let kernel = Kernel::for_device(&device);
        let buffer_limit = backend::buffer_limit(&device);
        for (number, level) in self.levels().iter().enumerate() {
            let arrays = [&level.starts, &level.tokens, &level.kinds].map(|a| a.words.len());
            let cells = self.dense_stride(number).map_or(0, |stride| stride * level.parents());
            let words = arrays.into_iter().fold(cells, usize::max);
            check_buffer(words, buffer_limit, || format!("level {number} of the index"))?;
        }

        let mut dense = self.dense_mask().levels.into_iter();
        let upload_level = |level: &Level| DeviceLevel {
            starts: PackedTensor::new(&level.starts, &device),
            tokens: PackedTensor::new(&level.tokens, &device),
            kinds: PackedTensor::new(&level.kinds, &device),
            dense: dense.next().map(|dense| DenseTensors {
                bits: Words::new(dense.bits, &device),
                next: Words::new(dense.next, &device),
            }),
        };
        let levels = self.levels().iter().map(upload_level).collect();
        // Uploads are queued, so a full device only shows here.
        device.sync().map_err(|error| {
            Error::new(
                ErrorKind::OutOfMemory,
                format!(
                    "the device could not take the {bytes} bytes of the index: {error}",
                    bytes = self.device_bytes()
                ),
            )
        })?;
        let maps = TokenMap::Same.resolve(self, &device)?;
        let stream = StreamId::current();
        Ok(DeviceIndex { index: self.clone(), device, kernel, stream, buffer_limit, levels, maps })
    }

    /// The cells in a row of `level`, if it is part of the dense head.
    pub(crate) fn dense_stride(&self, level: usize) -> Option<usize> {
        (level < self.dense_depth()).then(|| DenseMask::stride(self.vocab_size()))
    }

    /// The places for a child that a step gives each beam at `level`.
    pub(crate) fn slots(&self, level: usize) -> usize {
        let Level { max_token, max_branch, .. } = self.levels()[level];
        (if self.dense_stride(level).is_some() { max_token + 1 } else { max_branch }) as usize
    }

    /// The number by which a step knows the edge into the node at `position`: its cell in a dense
    /// level, and the position itself in a sparse one.
    pub(crate) fn edge(&self, level: usize, parent: u32, position: u32) -> u32 {
        let tokens = &self.levels()[level].tokens;
        self.dense_stride(level)
            .map_or(position, |stride| parent * stride as u32 + tokens.get(position))
    }
}

impl DeviceIndex {
    /// The index on the host, with the items' names and attributes.
    pub fn index(&self) -> &Index {
        &self.index
    }

    /// The device that holds the tensors. A model's logits must be on it.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// Which implementation of the step a search on this index runs.
    pub fn kernel(&self) -> Kernel {
        self.kernel
    }

    /// Makes searches use [`Kernel::Portable`], to compare it with a fused kernel.
    pub fn portable(mut self) -> Self {
        self.kernel = Kernel::Portable;
        self
    }

    /// Sets which of the model's tokens stands for each code of an ID.
    pub fn with_token_map(mut self, map: &TokenMap) -> Result<Self, Error> {
        self.maps = map.resolve(&self.index, &self.device)?;
        Ok(self)
    }

    /// Does `work` on the index's stream of a GPU. Each thread has a stream of its own, and a
    /// launch that binds another's buffer costs more, and cannot be part of a graph.
    #[cfg(feature = "retrieve")]
    pub(crate) fn on_stream<T>(&self, work: impl FnOnce() -> T) -> T {
        if sizes::is_gpu(&self.device) { self.stream.executes(work) } else { work() }
    }

    /// Whether both have the same index and device, so that they can share filters and boosts.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.index.is(&other.index) && self.device == other.device
    }

    /// A weak handle that is the same for every clone, and expires when the last clone is dropped.
    #[cfg(all(feature = "cube", feature = "checkpoints"))]
    pub(crate) fn identity(&self) -> std::sync::Weak<[DeviceLevel]> {
        Arc::downgrade(&self.levels)
    }

    /// A range that holds the model's token for every code of `level`.
    #[cfg(all(feature = "cube", feature = "checkpoints"))]
    pub(crate) fn tokens_of(&self, level: usize) -> std::ops::Range<u32> {
        let (map, level) = (self.map(level), &self.index.levels()[level]);
        if map.table.is_some() {
            return 0..map.columns as u32;
        }
        // Codes are stored from the lowest one up, unless that arithmetic wraps.
        let packing = level.tokens.packing;
        let wraps = packing.slope > 0 || packing.base.checked_add(packing.field_mask()).is_none();
        map.token(if wraps { 0 } else { packing.base })..map.token(level.max_token) + 1
    }

    pub(crate) fn level(&self, level: usize) -> &DeviceLevel {
        &self.levels[level]
    }

    pub(crate) fn map(&self, level: usize) -> &LevelMap {
        &self.maps[level]
    }

    /// The most bytes in one tensor.
    #[cfg(feature = "cube")]
    pub(crate) fn buffer_limit(&self) -> usize {
        self.buffer_limit
    }

    /// Refuses a tensor of `words` 32-bit elements that the device cannot hold.
    pub(crate) fn check_buffer(
        &self,
        words: usize,
        what: impl FnOnce() -> String,
    ) -> Result<(), Error> {
        check_buffer(words, self.buffer_limit, what)
    }

    pub(crate) fn check_logits(
        &self,
        level: usize,
        rows: usize,
        logits: &Tensor<2>,
    ) -> Result<(), Error> {
        self.check_shape(level, rows, logits.dims())?;
        self.check_device("logits", &logits.device())
    }

    pub(crate) fn check_shape(
        &self,
        level: usize,
        rows: usize,
        got: [usize; 2],
    ) -> Result<(), Error> {
        let columns = self.map(level).columns;
        if got[0] != rows || got[1] < columns {
            return Err(Error::mismatch(format!(
                "logits at level {level} have shape {got:?}, expected [{rows}, at least {columns}]"
            )));
        }
        Ok(())
    }

    fn check_device(&self, what: &'static str, device: &Device) -> Result<(), Error> {
        if without_autodiff(device) == self.device {
            return Ok(());
        }
        let (expected, got) = (format!("{:?}", self.device), format!("{device:?}"));
        Err(Error::mismatch(format!("the {what} are on {got}, but the index is on {expected}")))
    }
}

fn check_buffer(words: usize, limit: usize, what: impl FnOnce() -> String) -> Result<(), Error> {
    let needed = words.saturating_mul(size_of::<u32>());
    if needed <= limit { Ok(()) } else { Err(Error::buffer_too_large(&what(), needed, limit)) }
}

fn without_autodiff(device: &Device) -> Device {
    device.clone().without_autodiff()
}

impl Error {
    pub(crate) fn buffer_too_large(what: &str, needed: usize, limit: usize) -> Self {
        let message = format!(
            "{what} needs {needed} bytes in one buffer, and the device's limit is {limit} bytes"
        );
        Self::new(ErrorKind::OutOfMemory, message)
    }
}
