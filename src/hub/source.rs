//! A checkpoint's files.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::{HubError, location::Location};

/// Where a checkpoint's files are.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    own: Location,
}

impl Source {
    /// A folder if one exists at `name`, and otherwise a repository on the hub.
    pub fn new(name: &Path) -> Result<Self, HubError> {
        Ok(Self { own: Location::new(name)? })
    }

    /// Whether `name` is a folder with a `config.json`, or a hub name. It asks no server.
    #[cfg(feature = "checkpoints")]
    pub fn is_checkpoint(name: &Path) -> bool {
        Location::new(name).is_ok_and(|location| {
            location.folder().is_none_or(|folder| folder.join(super::CONFIG_FILE).exists())
        })
    }

    /// `None` on the hub.
    #[cfg(feature = "checkpoints")]
    pub fn folder(&self) -> Option<&Path> {
        self.own.folder()
    }

    /// A name that finds the same files from any working folder.
    pub fn name(&self) -> String {
        self.own.name()
    }

    /// The path of a file that is in the folder or the cache already.
    pub fn local(&self, file: &str) -> Option<PathBuf> {
        self.own.local(file)
    }

    /// The path of a file, after downloading it if need be. `None` if there is no such file.
    pub fn find(&self, file: &str) -> Result<Option<PathBuf>, HubError> {
        self.own.find(file)
    }

    /// Like [`find`](Self::find), for a file that must be there.
    pub fn require(&self, file: &str) -> Result<PathBuf, HubError> {
        self.find(file)?.ok_or_else(|| self.missing(file))
    }

    pub fn missing(&self, file: &str) -> HubError {
        let advice = match file {
            _ if self.own.is_offline() => ": it is not in the cache, and HF_HUB_OFFLINE is set",
            "tokenizer.json" => {
                ": `AutoTokenizer.from_pretrained(DIR).save_pretrained(DIR)` writes it"
            }
            "model.safetensors" => {
                ": `save_pretrained` writes it, and pickled weights are not read"
            }
            _ => "",
        };
        HubError::MissingFile { name: self.name(), file: file.into(), advice }
    }
}

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, HubError> {
    fs::read(path).map_err(|cause| HubError::Read { path: path.into(), cause })
}
