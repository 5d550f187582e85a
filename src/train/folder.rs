//! Writing a model's folder, so that a kill at any moment leaves one that resumes.

use std::{
    fs::{self, File, TryLockError},
    io::Write,
    path::{Path, PathBuf},
};

use burn::module::Module;
use serde::{Deserialize, Serialize};

use super::{TrainError, learner::Learner};
use crate::{
    Index, atomic_file,
    models::{
        recommender::folder::{CATALOG, MANIFEST, Manifest, SERVED_INDEX, WEIGHTS, damaged, read},
        weights,
    },
};

const CHECKPOINT: &str = "checkpoint.safetensors";
const LOCK: &str = ".lock";
/// The settings that a resumed run may change.
const FREE_SETTINGS: [&str; 2] = ["epochs", "learning_rate"];

/// Where a run is. A checkpoint has it in its metadata.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Position {
    /// The steps done.
    pub step: usize,
    /// The sum of the losses of this epoch's steps.
    pub loss_sum: f64,
    /// The validation NDCG@10 of the saved weights.
    pub best: Option<f32>,
}

pub(super) struct Folder {
    pub path: PathBuf,
    catalog_version: String,
    /// The system unlocks it when the process ends, however it ends.
    _lock: File,
}

impl Folder {
    /// Takes a folder for the run that `manifest` describes, and writes all but its weights.
    pub fn claim(
        path: &Path,
        manifest: &Manifest,
        catalog: &Index,
        served: &Index,
    ) -> Result<Self, TrainError> {
        let lock = fs::create_dir_all(path).and_then(|()| File::create(path.join(LOCK)));
        let lock = lock.map_err(TrainError::writing(path))?;
        // A file system without locks is no reason not to train.
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                return Err(TrainError::Locked { folder: path.into() });
            }
            Err(error) => eprintln!(
                "warning: cannot lock {} ({error}), so train only once in it at a time",
                path.display()
            ),
        }
        let folder = Self { path: path.into(), catalog_version: catalog.version(), _lock: lock };
        let resumes = folder.has(CHECKPOINT);
        if resumes {
            if let Some(difference) = difference(&Manifest::read(path)?, manifest) {
                return Err(TrainError::OtherRun { folder: path.into(), difference });
            }
        } else {
            // A run that was killed before its first checkpoint leaves a manifest and indexes.
            let files = [WEIGHTS, MANIFEST, CATALOG, SERVED_INDEX];
            let foreign = if Manifest::read(path).is_ok() { &files[..1] } else { &files };
            if let Some(name) = foreign.iter().find(|name| folder.has(name)) {
                return Err(TrainError::WouldOverwrite { path: path.join(name) });
            }
        }
        folder
            .write(MANIFEST, serde_json::to_vec_pretty(manifest).map_err(TrainError::execution)?)?;
        for (name, index) in [(CATALOG, catalog), (SERVED_INDEX, served)] {
            if !resumes || !folder.has(name) {
                index.save(path.join(name))?;
            }
        }
        Ok(folder)
    }

    /// Loads the checkpoint into `learner`. If there is none, `learner` becomes the first.
    pub fn resume(&self, learner: &mut Learner) -> Result<Position, TrainError> {
        if !self.has(CHECKPOINT) {
            return self
                .save_checkpoint(learner, Position::default())
                .map(|()| Position::default());
        }
        let path = self.path.join(CHECKPOINT);
        let bytes = read(&path)?;
        let note = weights::note(&bytes).map_err(damaged(&path))?;
        let position: Position = serde_json::from_str(&note).map_err(damaged(&path))?;
        weights::load(learner, bytes).map_err(damaged(&path))?;
        Ok(position)
    }

    pub fn save_checkpoint(&self, learner: &Learner, position: Position) -> Result<(), TrainError> {
        let note = serde_json::to_string(&position).map_err(TrainError::execution)?;
        self.save(CHECKPOINT, learner, &note)
    }

    pub fn save_weights(&self, learner: &Learner) -> Result<(), TrainError> {
        self.save(WEIGHTS, &learner.network, &self.catalog_version)
    }

    fn save(&self, name: &str, module: &impl Module, note: &str) -> Result<(), TrainError> {
        self.write(name, weights::to_bytes(module, note).map_err(TrainError::execution)?)
    }

    fn write(&self, name: &str, bytes: Vec<u8>) -> Result<(), TrainError> {
        let path = self.path.join(name);
        atomic_file::write(&path, |out| out.write_all(&bytes)).map_err(TrainError::writing(&path))
    }

    fn has(&self, name: &str) -> bool {
        self.path.join(name).exists()
    }
}

/// What keeps the run of `new` from continuing that of `old`.
fn difference(old: &Manifest, new: &Manifest) -> Option<String> {
    let settings = new.training.as_object().into_iter().flatten();
    let mut fixed = settings.filter(|(name, _)| !FREE_SETTINGS.contains(&name.as_str()));
    // JSON's numbers may come back from text with another last digit.
    let is_same = |a: &serde_json::Value, b: &serde_json::Value| {
        a == b || (a.is_f64() && a.as_f64().map(|a| a as f32) == b.as_f64().map(|b| b as f32))
    };
    match fixed.find(|(name, value)| !is_same(&old.training[name], value)) {
        _ if old.catalog != new.catalog && old.training["hold_out"] == new.training["hold_out"] => {
            Some("another catalogue".into())
        }
        _ if old.training["interactions"] != new.training["interactions"] => {
            Some("other interactions".into())
        }
        changed => {
            changed.map(|(name, value)| format!("{name} {}, not {value}", old.training[name]))
        }
    }
}
