//! Finding files in a folder, or in a repository of the Hugging Face hub.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
};

use super::{
    HubError,
    cache::{is_inner_path, is_word},
    repository::Repository,
};
use crate::lock::lock;

/// Where a checkpoint's files are.
#[derive(Clone, Debug)]
pub(super) enum Location {
    Folder(PathBuf),
    /// Clones share the repository, and so read the same commit.
    Hub(Arc<OnHub>),
}

#[derive(Debug)]
pub(super) struct OnHub {
    /// `OWNER/MODEL[@REVISION][:FOLDER]`.
    name: String,
    /// The folder in the repository and a slash, or nothing.
    prefix: String,
    repository: Mutex<Repository>,
}

impl Location {
    /// A folder if one exists at `name`, and otherwise `OWNER/MODEL[@REVISION][:FOLDER]` on the
    /// hub.
    pub fn new(name: &Path) -> Result<Self, HubError> {
        if name.is_dir() {
            return Ok(Self::Folder(name.into()));
        }
        let hub =
            OnHub::parse(name).ok_or_else(|| HubError::NoSuchCheckpoint { name: name.into() });
        Ok(Self::Hub(Arc::new(hub?)))
    }

    /// The local folder, or `None` for a checkpoint on the hub.
    pub fn folder(&self) -> Option<&Path> {
        match self {
            Self::Folder(folder) => Some(folder),
            Self::Hub(_) => None,
        }
    }

    /// What to add to "has no FILE", if the file's absence is not certain.
    pub fn doubt(&self) -> Option<&'static str> {
        match self {
            Self::Folder(_) => None,
            Self::Hub(hub) => hub.repository().doubt(),
        }
    }

    /// A name that finds the same files from any working folder.
    pub fn name(&self) -> String {
        match self {
            Self::Folder(folder) => {
                fs::canonicalize(folder).as_ref().unwrap_or(folder).display().to_string()
            }
            Self::Hub(hub) => hub.name.clone(),
        }
    }

    /// The path of a file that is in the folder or the cache already.
    pub fn local(&self, file: &str) -> Option<PathBuf> {
        match self {
            Self::Folder(folder) => Some(folder.join(file)).filter(|path| path.exists()),
            Self::Hub(hub) => hub.repository().cached(&hub.path_of(file)),
        }
    }

    /// The path of a file, after downloading it if need be. `None` if there is no such file.
    pub fn find(&self, file: &str) -> Result<Option<PathBuf>, HubError> {
        let Self::Hub(hub) = self else { return Ok(self.local(file)) };
        hub.repository().fetch(&hub.path_of(file)).map_err(|failure| HubError::Download {
            name: self.name(),
            file: file.into(),
            cause: failure.to_string(),
        })
    }
}

impl OnHub {
    /// The owner is required, and must not be a folder here, so that a mistyped path is reported
    /// as such and not sent to the hub.
    fn parse(name: &Path) -> Option<Self> {
        let text = name.to_str().filter(|_| !name.exists())?;
        let (text, folder) = match text.split_once(':') {
            Some((text, folder)) => (text, Some(folder.trim_end_matches('/'))),
            None => (text, None),
        };
        let (repository, revision) = text.split_once('@').unwrap_or((text, "main"));
        let (owner, model) = repository.split_once('/')?;
        let is_valid = [owner, model].into_iter().chain(revision.split('/')).all(is_word)
            && folder.is_none_or(is_inner_path);
        if !is_valid || Path::new(owner).is_dir() {
            return None;
        }

        let mut name = if revision == "main" { repository } else { text }.to_owned();
        let mut prefix = String::new();
        if let Some(folder) = folder {
            name = format!("{name}:{folder}");
            prefix = format!("{folder}/");
        }
        Some(Self { name, prefix, repository: Mutex::new(Repository::new(repository, revision)) })
    }

    fn path_of(&self, file: &str) -> String {
        format!("{}{file}", self.prefix)
    }

    fn repository(&self) -> MutexGuard<'_, Repository> {
        lock(&self.repository)
    }
}
