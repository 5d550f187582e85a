//! The record by which a folder is known to hold this run, and no other.

use std::{fs, path::Path};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{FineTuning, examples, task::Tuning};
use crate::{
    Error, ErrorKind,
    retrieve::Precision,
    train::{
        Dataset,
        folder::{self, Folder},
    },
};

const FILE: &str = "training.json";
const VERSION: u64 = 1;
/// The settings that a resumed run may change.
const FREE_SETTINGS: [&str; 5] = ["epochs", "max_steps", "learning_rate", "patience", "bf16"];

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    version: u64,
    /// Hashes of the first weights, the index and the data.
    model: String,
    catalog: String,
    data: String,
    /// The settings of `FineTuning` and of the model's prompt.
    settings: Value,
    validation: Option<String>,
    /// A resumed run keeps it, since figures from different cases cannot be compared.
    pub validation_cases: usize,
    /// A resumed run keeps it while it fits, since other cuts round the gradients differently.
    #[serde(default)]
    pub part_bytes: usize,
}

impl Manifest {
    pub fn new(task: &Tuning) -> Result<Self, Error> {
        let mut hasher = blake3::Hasher::new();
        for parameter in task.model.network.stored.parameters.values() {
            hasher.update(bytemuck::cast_slice(&parameter.values.to_vec()?));
        }
        let mut settings = settings_json(task.settings);
        for (name, value) in task.model.saved_options() {
            settings[name] = value;
        }
        let validation = match task.validation {
            Some(Dataset::Pairs(pairs)) => Some(examples::fingerprint(pairs)),
            _ => None,
        };
        Ok(Self {
            version: VERSION,
            model: hasher.finalize().to_hex()[..16].into(),
            catalog: task.index.version(),
            data: task.examples.fingerprint.clone(),
            settings,
            validation,
            validation_cases: task.validation_cases,
            part_bytes: task.part_bytes,
        })
    }

    /// Takes a folder that is new or empty, or that holds this run.
    pub fn claim(&mut self, path: &Path) -> Result<Folder, Error> {
        let old = fs::read(path.join(FILE)).ok();
        let old = old.and_then(|bytes| serde_json::from_slice::<Value>(&bytes).ok());
        if let Some(version) = old.as_ref().and_then(|old| old["version"].as_u64())
            && version > VERSION
        {
            let difference = format!("version {version} of {FILE}, which needs a later release");
            return Err(Error::other_run(path, &difference));
        }
        let old = old.and_then(|old| serde_json::from_value::<Self>(old).ok());
        // Before the lock, which would leave a file in a stranger's folder.
        if old.is_none() && !folder::contents(path)?.is_empty() {
            let message =
                format!("{} is not empty: choose another folder, or remove it", path.display());
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        let folder = Folder::lock(path)?;
        if let Some(old) = &old
            && folder::contents(path)? != [FILE]
        {
            // Without a checkpoint the run starts again, and may only replace a model by its twin.
            let free: &[_] = if folder.has_checkpoint() { &FREE_SETTINGS } else { &[] };
            if let Some(difference) = self.difference(old, free) {
                return Err(Error::other_run(path, &difference));
            }
            self.validation_cases = old.validation_cases;
            if (1..=2 * self.part_bytes).contains(&old.part_bytes) {
                self.part_bytes = old.part_bytes;
            }
        }
        folder.write(FILE, &serde_json::to_vec_pretty(self).map_err(Error::device)?)?;
        Ok(folder)
    }

    fn difference(&self, old: &Self, free: &[&str]) -> Option<String> {
        let hashes = [
            (self.model != old.model, "another model to start from"),
            (self.catalog != old.catalog, "another catalogue"),
            (self.data != old.data, "other data"),
            (self.validation != old.validation, "other validation pairs"),
        ];
        let other = hashes.into_iter().find_map(|(differs, what)| differs.then(|| what.into()));
        // Settings come first, because another seed gives a new model other weights too.
        folder::changed_setting(&old.settings, &self.settings, free).or(other)
    }
}

fn settings_json(settings: &FineTuning) -> Value {
    json!({
        "epochs": settings.epochs,
        "max_steps": settings.max_steps,
        "batch_size": settings.batch_size,
        "learning_rate": settings.peak_rate(),
        "embedding_rate": settings.embedding_rate,
        "dropout": settings.dropout,
        "weight_decay": settings.weight_decay,
        "seed": settings.seed,
        "lora": settings.lora,
        "patience": settings.patience,
        "bf16": (settings.precision == Precision::Bf16).then_some(true),
    })
}

/// Leaves nothing of a run that failed before it had anything to keep.
pub(super) fn abandon(folder: Folder) {
    if folder::contents(&folder.path).is_ok_and(|names| names == [FILE]) {
        // Should this fail, the next run accepts the folder all the same.
        _ = fs::remove_file(folder.path.join(FILE));
        folder.remove_lock();
    }
}
