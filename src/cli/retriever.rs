//! `--model` and `--index`, for the commands that answer queries.

use std::path::PathBuf;

use burn_static::{Index, retrieve::Retriever};

use crate::cli::device::DeviceArgs;

#[derive(clap::Args)]
pub struct ModelArgs {
    /// The model's folder, or a T5's name on the Hugging Face hub
    #[arg(long, value_name = "DIR")]
    pub model: PathBuf,
    /// The index to search, which may be newer than the model [default: the folder's]
    #[arg(long, value_name = "FILE")]
    pub index: Option<PathBuf>,
    #[command(flatten)]
    device: DeviceArgs,
    #[cfg(feature = "t5")]
    #[command(flatten)]
    t5: super::t5::T5Args,
}

impl ModelArgs {
    pub fn open(&self) -> anyhow::Result<Retriever> {
        let device = self.device.device()?;
        #[cfg(feature = "t5")]
        if let Some(t5) = self.t5.open(&self.model, self.index.as_deref(), &device)? {
            return Ok(t5);
        }
        let index = self.index.as_ref().map(Index::read).transpose()?;
        Ok(Retriever::open(&self.model, index.as_ref(), &device)?)
    }
}
