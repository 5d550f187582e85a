//! Writing a model's folder, so that a kill at any moment leaves one that resumes.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Error, ErrorKind, atomic_file,
    models::{
        UNFINISHED_RUN,
        recommender::folder::{damaged, read},
        weights,
    },
};

pub(super) const CHECKPOINT: &str = "checkpoint.safetensors";
const LOCK: &str = ".lock";

/// Where a run is. A checkpoint has it in its metadata.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Position {
    /// The steps done.
    pub step: usize,
    /// The sum of the losses of this epoch's steps.
    pub loss_sum: f64,
    /// The validation NDCG@10 of the saved weights.
    pub best: Option<f32>,
    /// The epochs since that last rose.
    #[serde(default)]
    pub stale_epochs: usize,
}

#[derive(Clone)]
pub(super) struct Folder {
    pub path: PathBuf,
    /// The name of its checkpoint.
    pub checkpoint: &'static str,
    /// The system unlocks it when the process ends, however it ends.
    _lock: Arc<File>,
}

impl Folder {
    /// Makes the folder if need be, and keeps other runs out of it.
    pub fn lock(path: &Path) -> Result<Self, Error> {
        let lock = fs::create_dir_all(path).and_then(|()| File::create(path.join(LOCK)));
        let lock = lock.map_err(Error::writing(path))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                let message = format!("another process is training in {}", path.display());
                return Err(Error::new(ErrorKind::Conflict, message));
            }
            Err(TryLockError::Error(error)) => {
                let reason = format!("it cannot be locked ({error}), so two runs could mix in it");
                return Err(Error::writing(path)(io::Error::new(error.kind(), reason)));
            }
        }
        Ok(Self { path: path.into(), checkpoint: CHECKPOINT, _lock: Arc::new(lock) })
    }

    #[cfg(feature = "checkpoints")]
    pub fn remove_lock(self) {
        _ = fs::remove_file(self.path.join(LOCK));
    }

    /// Keeps a running server from taking the weights that follow.
    pub fn mark_unfinished(&self) -> Result<(), Error> {
        self.write(UNFINISHED_RUN, &[])
    }

    pub fn mark_finished(&self) -> Result<(), Error> {
        let path = self.path.join(UNFINISHED_RUN);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(Error::writing(&path)),
        }
    }

    pub fn has_checkpoint(&self) -> bool {
        self.has(self.checkpoint)
    }

    /// Gives the checkpoint to `restore`, if there is one.
    pub fn resume(
        &self,
        restore: impl FnOnce(Vec<u8>) -> Result<(), String>,
    ) -> Result<Position, Error> {
        if !self.has_checkpoint() {
            return Ok(Position::default());
        }
        let path = self.path.join(self.checkpoint);
        let bytes = read(&path)?;
        let note = weights::note(&bytes).map_err(damaged(&path))?;
        let position: Position = serde_json::from_str(&note).map_err(damaged(&path))?;
        restore(bytes).map_err(damaged(&path))?;
        Ok(position)
    }

    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<(), Error> {
        let path = self.path.join(name);
        atomic_file::write(&path, |out| out.write_all(bytes)).map_err(Error::writing(&path))
    }

    pub fn has(&self, name: &str) -> bool {
        self.path.join(name).exists()
    }
}

/// The names in a folder, but for what a run leaves that has only begun.
#[cfg(feature = "checkpoints")]
pub(super) fn contents(path: &Path) -> Result<Vec<String>, Error> {
    let entries = fs::create_dir_all(path).and_then(|()| fs::read_dir(path));
    let mut names = Vec::new();
    for entry in entries.map_err(Error::writing(path))? {
        let name = entry.map_err(Error::writing(path))?.file_name();
        names.push(name.to_string_lossy().into_owned());
    }
    names.retain(|name| {
        name != LOCK && name != UNFINISHED_RUN && !name.starts_with(atomic_file::UNFINISHED)
    });
    Ok(names)
}

/// The first setting that differs between two JSON objects and is not `free`, in words.
pub(super) fn changed_setting(old: &Value, new: &Value, free: &[&str]) -> Option<String> {
    // JSON's numbers may come back from text with another last digit.
    let is_same = |a: &Value, b: &Value| {
        a == b || (a.is_f64() && a.as_f64().map(|a| a as f32) == b.as_f64().map(|b| b as f32))
    };
    let names = [new, old].into_iter().filter_map(Value::as_object).flat_map(|all| all.keys());
    let mut fixed = names.filter(|name| !free.contains(&name.as_str()));
    let name = fixed.find(|name| !is_same(&old[name], &new[name]))?;
    Some(format!("{name} {}, not {}", old[name], new[name]))
}
