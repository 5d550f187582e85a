//! `--model` and `--index`, for the commands that answer queries.

use std::path::PathBuf;

use burn_static::{Index, retrieve::Retriever};

use crate::cli::{device::DeviceArgs, search::SearchArgs};

/// A batch ends once it asks for this many hits, since its answers are in memory together.
pub const MOST_HITS: usize = 10_000;

#[derive(clap::Args)]
pub struct ModelArgs {
    /// The model's folder, or a checkpoint's name on the Hugging Face hub
    #[arg(long, value_name = "DIR")]
    model: PathBuf,
    /// The index to search, which may be newer than the model [default: the folder's]
    #[arg(long, value_name = "FILE")]
    index: Option<PathBuf>,
    #[command(flatten)]
    search: SearchArgs,
    #[command(flatten)]
    device: DeviceArgs,
    #[cfg(feature = "checkpoints")]
    #[command(flatten)]
    inference: super::checkpoint::InferenceArgs,
}

impl ModelArgs {
    /// The model's folder or name, with any subfolder.
    pub fn name(&self) -> PathBuf {
        #[cfg(feature = "checkpoints")]
        return self.inference.checkpoint.source.locate(&self.model);
        #[cfg(not(feature = "checkpoints"))]
        self.model.clone()
    }

    pub fn index_file(&self) -> PathBuf {
        self.index.clone().unwrap_or_else(|| Retriever::index_path(self.name()))
    }

    /// With `index`, or else with the one in its file.
    pub fn open(&self, index: Option<&Index>) -> anyhow::Result<Retriever> {
        let device = self.device.device()?;
        let named = self.index.as_ref().filter(|_| index.is_none()).map(Index::open).transpose()?;
        let index = index.or(named.as_ref());
        #[cfg(feature = "checkpoints")]
        let retriever = self.inference.open(&self.name(), index, &device)?;
        #[cfg(not(feature = "checkpoints"))]
        let retriever = Retriever::open(self.name(), index, &device)?;
        Ok(self.search.apply(&retriever.with_blocklist_of(self.index_file())?))
    }
}
