//! The record by which a folder is known to hold this run, and no other.

use std::{fs, path::Path};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{FineTuningError, examples, task::Tuning};
use crate::train::{
    Dataset, TrainError,
    folder::{self, Folder},
};

const FILE: &str = "training.json";
/// The settings that a resumed run may change.
const FREE_SETTINGS: [&str; 3] = ["epochs", "max_steps", "learning_rate"];

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    /// Hashes of the first weights, the index and the data.
    model: String,
    catalog: String,
    data: String,
    /// Of `FineTuning`, and of the model's prompt.
    settings: Value,
    /// Figures from different cases cannot be compared.
    validation: Option<String>,
}

pub(super) struct Claimed {
    pub folder: Folder,
    /// Whether the best figure so far, if there is one, is from this run's validation cases.
    pub validates_alike: bool,
}

impl Manifest {
    pub fn new(task: &Tuning) -> Result<Self, TrainError> {
        let mut hasher = blake3::Hasher::new();
        for parameter in task.model.network.stored().parameters.values() {
            let data = parameter.values.clone().try_into_data().map_err(TrainError::execution)?;
            hasher.update(data.as_bytes());
        }
        let mut settings = json!(task.settings);
        for (name, value) in task.model.saved_options() {
            settings[name] = value;
        }
        let validation = task.validation.map(|validation| match validation.data {
            Dataset::Pairs(pairs) => {
                format!("{} of {}", validation.most_cases, examples::fingerprint(pairs))
            }
            _ => format!("{} of the log", validation.most_cases),
        });
        Ok(Self {
            model: hasher.finalize().to_hex()[..16].into(),
            catalog: task.index.version(),
            data: task.examples.fingerprint.clone(),
            settings,
            validation,
        })
    }

    /// Takes a folder that is new or empty, or that holds this run.
    pub fn claim(&self, path: &Path) -> Result<Claimed, FineTuningError> {
        let old = fs::read(path.join(FILE)).ok();
        let old = old.and_then(|bytes| serde_json::from_slice::<Self>(&bytes).ok());
        // Before the lock, which would leave a file in a stranger's folder.
        if old.is_none() && !folder::contents(path)?.is_empty() {
            return Err(FineTuningError::FolderInUse(path.into()));
        }
        let folder = Folder::lock(path)?;
        if let Some(old) = &old
            && folder::contents(path)? != [FILE]
        {
            // Without a checkpoint the run starts again, and may only replace a model by its twin.
            let free: &[_] = if folder.has_checkpoint() { &FREE_SETTINGS } else { &[] };
            if let Some(difference) = self.difference(old, free) {
                return Err(TrainError::OtherRun { folder: path.into(), difference }.into());
            }
        }
        folder.write(FILE, &serde_json::to_vec_pretty(self).map_err(TrainError::execution)?)?;
        let validates_alike = old.is_none_or(|old| old.validation == self.validation);
        Ok(Claimed { folder, validates_alike })
    }

    fn difference(&self, old: &Self, free: &[&str]) -> Option<String> {
        let hashes = [
            (self.catalog != old.catalog, "another catalogue"),
            (self.data != old.data, "other data"),
        ];
        let other = hashes.into_iter().find_map(|(differs, what)| differs.then(|| what.into()));
        // Last, because another seed gives a new model other weights too.
        let model = (self.model != old.model).then(|| "another model to start from".into());
        other.or_else(|| folder::changed_setting(&old.settings, &self.settings, free)).or(model)
    }
}

/// Leaves nothing of a run that failed before it had anything to keep.
pub(super) fn abandon(folder: Folder) {
    if folder::contents(&folder.path).is_ok_and(|names| names == [FILE]) {
        // Should this fail, the next run accepts the folder all the same.
        _ = fs::remove_file(folder.path.join(FILE));
        folder.remove_lock();
    }
}
