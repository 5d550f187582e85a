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

#[cfg(feature = "checkpoints")]
pub(crate) use cache::{check, check_if_small};
#[cfg(feature = "checkpoints")]
pub(crate) use source::adapter::BaseModel;
pub(crate) use source::{Source, VOCABULARIES, read, without_bom};

pub(crate) const CONFIG_FILE: &str = "config.json";
pub(crate) const GENERATION_FILE: &str = "generation_config.json";
/// This crate's own settings, which a checkpoint's folder can hold.
pub(crate) const OPTIONS_FILE: &str = "burn-static.json";

/// Users see each of these as the `TextError` of the same fields.
#[derive(Debug)]
pub(crate) enum HubError {
    NoSuchCheckpoint { name: PathBuf },
    MissingFile { name: String, file: String, advice: &'static str },
    Download { name: String, file: String, cause: String },
    Read { path: PathBuf, cause: io::Error },
}
