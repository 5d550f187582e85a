//! Loading a new index, or a new model with its index, beside the ones in use.

use std::{
    fs,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use super::{
    model_folder::{ModelFiles, ModelFolder},
    watch::{Stamp, Stamps},
};
use crate::{
    Error, ErrorKind, Index,
    device::sizes::is_gpu,
    memory::{MIB, Reservation},
    retrieve::Retriever,
};

/// A load that has waited this long for memory fails, and is tried again later.
const MEMORY_PATIENCE: Duration = Duration::from_secs(10);
/// While a model loads, its weights are there both as they were read and as they are used.
const COPIES_OF_WEIGHTS: usize = 2;

/// The files that a server follows.
pub(super) struct Sources {
    pub index: PathBuf,
    pub model: Option<ModelFolder>,
    /// The most queries that a worker takes at once.
    batch: usize,
    /// The size of the index and of the weights at the start, before the budget was set.
    first_bytes: usize,
}

/// A retriever that is checked and warm, and ready to take the place of the one in use.
pub(super) struct Successor {
    pub retriever: Retriever,
    pub model_files: ModelFiles,
    /// The memory that it takes beyond the server's first retriever.
    pub growth: Reservation,
}

impl Sources {
    pub fn new(index: &Path, model: Option<ModelFolder>, files: &ModelFiles, batch: usize) -> Self {
        let first_bytes = file_bytes(index) + files.weight_bytes();
        Self { index: index.into(), model, batch, first_bytes }
    }

    pub fn stamps(&self) -> Stamps {
        let mut stamps = self.model.as_ref().map(|it| it.files().into_stamps()).unwrap_or_default();
        stamps.insert(self.index.clone(), Stamp::of(&self.index));
        stamps
    }

    /// Returns `first` with the index in the file. The file is read even if it equals the
    /// retriever's index, which may be memory-mapped from that very file.
    pub fn start(&self, first: &Retriever) -> Result<Retriever, Error> {
        let retriever = bind(first, &self.read_index()?)?;
        warm_up(&retriever, self.batch);
        Ok(retriever)
    }

    /// Returns `old`, which was read from `files`, with the index in the file, or `None` if there
    /// is no new index for it.
    pub fn next_index(
        &self,
        old: &Retriever,
        files: &ModelFiles,
    ) -> Result<Option<Successor>, Error> {
        let memory = reserve(old, "index", file_bytes(&self.index))?;
        let index = self.read_index()?;
        // The index of another model's folder is loaded with that model, or not at all.
        let is_anothers = |model: &ModelFolder| model.has_brought(&self.index, files);
        if index == *old.index() || self.model.as_ref().is_some_and(is_anothers) {
            return Ok(None);
        }
        Ok(Some(self.successor(bind(old, &index)?, files.clone(), memory)))
    }

    /// Returns `old` with the folder's current model and its index, or `None` if the folder still
    /// has `old_files`.
    pub fn next_model(
        &self,
        old: &Retriever,
        old_files: &ModelFiles,
    ) -> Result<Option<Successor>, Error> {
        let Some(model) = &self.model else { return Ok(None) };
        let files = model.files();
        if files.are_same(old_files) {
            return Ok(None);
        }
        model.check_finished(&files, old_files)?;
        let bytes = file_bytes(&self.index) + COPIES_OF_WEIGHTS * files.weight_bytes();
        let memory = reserve(old, "model", bytes)?;
        let opened = model.open(&files, Some(&self.read_index()?))?;
        let successor = self.successor(old.with_model_of(&opened), files, memory);
        model.check_answers(&successor.retriever)?;
        Ok(Some(successor))
    }

    fn successor(
        &self,
        retriever: Retriever,
        files: ModelFiles,
        mut growth: Reservation,
    ) -> Successor {
        let bytes = file_bytes(&self.index) + files.weight_bytes();
        growth.shrink_to(bytes.saturating_sub(self.first_bytes));
        let retriever = retriever.with_growth(growth.bytes());
        warm_up(&retriever, self.batch);
        Successor { retriever, model_files: files, growth }
    }

    fn read_index(&self) -> Result<Index, Error> {
        let index = Index::open(&self.index)?;
        index.verify()?;
        Ok(index)
    }
}

/// A failure, such as the largest shape not fitting the GPU, need not stop smaller requests.
pub(super) fn warm_up(retriever: &Retriever, batch: usize) {
    if is_gpu(retriever.device_index().device()) {
        tracing::info!("warming the GPU up");
    }
    let outcome = catch_unwind(AssertUnwindSafe(|| retriever.warm_up(batch)));
    if let Err(error) = outcome.unwrap_or_else(|_| Err(panicked().into())) {
        tracing::warn!(%error, "the warm-up failed: a request may wait for a compiler");
    }
}

fn bind(retriever: &Retriever, index: &Index) -> Result<Retriever, Error> {
    let bound = catch_unwind(AssertUnwindSafe(|| retriever.with_index(index)));
    bound.map_err(|_| panicked())?
}

/// Waits for searches to end, if they have the memory.
fn reserve(now: &Retriever, what: &'static str, bytes: usize) -> Result<Reservation, Error> {
    let budget = now.memory();
    let (limit, start) = (budget.largest_search(), Instant::now());
    let gives_up = || start.elapsed() > MEMORY_PATIENCE;
    let reserved = (bytes <= limit).then(|| budget.searches.reserve(bytes, gives_up));
    let limit = limit.min(budget.searches.free()) / MIB;
    reserved.flatten().ok_or_else(|| {
        Error::new(
            ErrorKind::OutOfMemory,
            format!(
                "the new {what} needs {needed} MiB, and the memory budget has {limit} MiB for it",
                needed = bytes.div_ceil(MIB)
            ),
        )
    })
}

fn file_bytes(path: &Path) -> usize {
    fs::metadata(path).map_or(0, |file| file.len() as usize)
}

fn panicked() -> Error {
    Error::new(ErrorKind::Model, "the model panicked on the new index")
}
