//! From a checkpoint's name to local files.

mod cache;
mod client;
mod download;
mod hash;
mod location;
mod lock;
mod proxy;
mod repository;
mod response;
mod retry;
mod settings;
mod source;

use std::{io, path::PathBuf};

use crate::{Error, ErrorKind};

#[cfg(feature = "checkpoints")]
pub(crate) use cache::{check, check_if_small};
#[cfg(feature = "checkpoints")]
pub(crate) use source::adapter::BaseModel;
pub(crate) use source::{Source, VOCABULARIES, read, without_bom};

pub(crate) const CONFIG_FILE: &str = "config.json";
pub(crate) const GENERATION_FILE: &str = "generation_config.json";
/// This crate's own settings, which a checkpoint's folder can hold.
pub(crate) const OPTIONS_FILE: &str = "burn-static.json";

/// Why a checkpoint's file cannot be found or read. The variants keep their fields apart, because
/// an adapter's error quotes only a part of its base's.
#[derive(Debug, thiserror::Error)]
pub(crate) enum HubError {
    #[error("{} is neither a folder nor a hub name such as google/flan-t5-small (OWNER/MODEL[@REVISION][:FOLDER])", name.display())]
    NoSuchCheckpoint { name: PathBuf },
    #[error("{name} has no {file}{advice}")]
    MissingFile { name: String, file: String, advice: &'static str },
    #[error("there is no folder {name}, and its {file} did not download from the hub: {cause}")]
    Download { name: String, file: String, cause: String },
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
}

impl From<HubError> for Error {
    fn from(error: HubError) -> Self {
        let kind = match &error {
            HubError::Download { .. } => ErrorKind::Download,
            HubError::Read { cause, .. } => ErrorKind::Io(cause.kind()),
            _ => ErrorKind::Io(io::ErrorKind::NotFound),
        };
        Self::new(kind, error)
    }
}
