//! Finding files in a folder, or in a repository of the Hugging Face hub.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::{
    HubError,
    client::{Hub, is_on},
};

/// Where a checkpoint's files are.
#[derive(Clone, Debug)]
pub(super) enum Location {
    Folder(PathBuf),
    Hub { name: String, revision: String },
}

impl Location {
    /// A folder if one exists at `name`, and otherwise `OWNER/MODEL[@REVISION]` on the hub.
    pub fn new(name: &Path) -> Result<Self, HubError> {
        if name.is_dir() {
            return Ok(Self::Folder(name.into()));
        }
        Self::on_hub(name).ok_or_else(|| HubError::NoSuchCheckpoint { name: name.into() })
    }

    /// `None` on the hub.
    pub fn folder(&self) -> Option<&Path> {
        match self {
            Self::Folder(folder) => Some(folder),
            Self::Hub { .. } => None,
        }
    }

    /// Whether a file that is not cached cannot be had.
    pub fn is_offline(&self) -> bool {
        matches!(self, Self::Hub { .. }) && is_on("HF_HUB_OFFLINE")
    }

    /// The owner is required, and must not be a folder here, so that a mistyped path is reported
    /// as such and not sent to the hub.
    fn on_hub(name: &Path) -> Option<Self> {
        let text = name.to_str().filter(|_| !name.exists())?;
        let (name, revision) = text.split_once('@').unwrap_or((text, "main"));
        let (owner, model) = name.split_once('/')?;
        let is_word = |word: &str| {
            word.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
                && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let valid = [owner, model].into_iter().chain(revision.split('/')).all(is_word);
        (valid && !Path::new(owner).is_dir())
            .then(|| Self::Hub { name: name.into(), revision: revision.into() })
    }

    /// A name that finds the same files from any working folder.
    pub fn name(&self) -> String {
        match self {
            Self::Folder(folder) => {
                fs::canonicalize(folder).as_ref().unwrap_or(folder).display().to_string()
            }
            Self::Hub { name, revision } if revision == "main" => name.clone(),
            Self::Hub { name, revision } => format!("{name}@{revision}"),
        }
    }

    /// The path of a file that is in the folder or the cache already.
    pub fn local(&self, file: &str) -> Option<PathBuf> {
        match self {
            Self::Folder(folder) => Some(folder.join(file)).filter(|path| path.exists()),
            Self::Hub { name, revision } => Hub::new(name, revision).ok()?.cached(file),
        }
    }

    /// The path of a file, after downloading it if need be. `None` if there is no such file.
    pub fn find(&self, file: &str) -> Result<Option<PathBuf>, HubError> {
        match (self.local(file), self) {
            (None, Self::Hub { name, revision }) if !is_on("HF_HUB_OFFLINE") => {
                let download = Hub::new(name, revision).and_then(|hub| {
                    if hub.is_known_missing(file) { Ok(None) } else { hub.download(file) }
                });
                download.map_err(|cause| HubError::Download {
                    name: self.name(),
                    file: file.into(),
                    cause,
                })
            }
            (path, _) => Ok(path),
        }
    }
}
