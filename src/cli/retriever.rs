//! `--model` and `--index`, for the commands that answer queries.

use std::path::PathBuf;

use burn_static::{Index, retrieve::Retriever};

use crate::cli::device::DeviceArgs;

#[derive(clap::Args)]
pub struct ModelArgs {
    /// The model's folder
    #[arg(long, value_name = "DIR")]
    pub model: PathBuf,
    /// The index to search, which may be newer than the model [default: the folder's]
    #[arg(long, value_name = "FILE")]
    pub index: Option<PathBuf>,
    #[command(flatten)]
    device: DeviceArgs,
}

impl ModelArgs {
    pub fn open(&self) -> anyhow::Result<Retriever> {
        let index = self.index.as_ref().map(Index::read).transpose()?;
        Ok(Retriever::open(&self.model, index.as_ref(), &self.device.device()?)?)
    }
}
