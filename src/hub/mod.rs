//! From a checkpoint's name to local files.

mod client;
mod location;
mod source;

use std::{io, path::PathBuf};

pub(crate) use source::{Source, read};

pub(crate) const CONFIG_FILE: &str = "config.json";

/// Users see each of these as the `TextError` of the same fields.
#[derive(Debug)]
pub(crate) enum HubError {
    NoSuchCheckpoint { name: PathBuf },
    MissingFile { name: String, file: String, advice: &'static str },
    Download { name: String, file: String, cause: String },
    Read { path: PathBuf, cause: io::Error },
}
