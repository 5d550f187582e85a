//! What the recommender adds to the training loop.

use std::path::Path;

use burn::module::Module;

use super::{
    Interactions, Metrics, TrainError, Trainer,
    batches::{Sequences, Windows},
    epochs::{Batch, Lesson, Task},
    eval,
    folder::{self, Folder},
    learner::Gradients,
};
use crate::{
    Index,
    models::{
        Recommender,
        dropout::{Dropout, random},
        recommender::{
            folder::{CATALOG, MANIFEST, Manifest, SERVED_INDEX, WEIGHTS},
            loss::Objective,
            network::{Network, Shape},
        },
    },
};

pub(super) struct NextItem<'a> {
    pub trainer: Trainer,
    pub interactions: &'a Interactions,
    pub catalog: Index,
    pub shape: Shape,
    pub sequences: Sequences,
    pub objective: Objective,
    pub steps_per_epoch: usize,
    /// Those of the current epoch, once it has begun.
    pub windows: Option<Windows>,
}

impl Task for NextItem<'_> {
    type Weights = Network;

    fn learn(&mut self, network: &Network, batch: Batch) -> Result<Lesson, TrainError> {
        let Trainer { seed, history, dropout, .. } = self.trainer;
        if batch.in_epoch == 0 {
            self.windows = None;
        }
        let cut = || self.sequences.windows(history, &mut random(seed, "windows", batch.epoch));
        let windows = self.windows.get_or_insert_with(cut);
        let losses = self.objective.losses(
            network,
            &self.sequences.batch(windows, batch.in_epoch, self.steps_per_epoch),
            &mut Dropout::new(dropout, random(seed, "dropout", batch.in_run)),
            &mut random(seed, "items", batch.in_run),
        );
        let total = losses.id.clone() + losses.item;
        let values = burn::Tensor::cat(vec![losses.id.inner(), total.clone().inner()], 0);
        let values = values.try_into_vec_as::<f32>().map_err(TrainError::execution)?;
        let gradients = values[1].is_finite().then(|| Gradients::of(total, network));
        Ok(Lesson { loss: values[0].into(), gradients })
    }

    fn validate(&self, network: &Network) -> Result<Option<Metrics>, TrainError> {
        let model = Recommender::new(network.valid(), self.shape, &self.catalog);
        eval::validate(&model, self.interactions).map(Some)
    }

    fn publish(&self, network: &Network, folder: &Folder) -> Result<(), TrainError> {
        folder.save(WEIGHTS, network, &self.catalog.version())
    }
}

/// Takes a folder for the run that `manifest` describes, and writes all but its weights.
pub(super) fn claim(
    path: &Path,
    manifest: &Manifest,
    catalog: &Index,
    served: &Index,
) -> Result<Folder, TrainError> {
    let folder = Folder::lock(path)?;
    let resumes = folder.has_checkpoint();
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
    folder.write(MANIFEST, &serde_json::to_vec_pretty(manifest).map_err(TrainError::execution)?)?;
    for (name, index) in [(CATALOG, catalog), (SERVED_INDEX, served)] {
        if !resumes || !folder.has(name) {
            index.save(path.join(name))?;
        }
    }
    Ok(folder)
}

/// What keeps the run of `new` from continuing that of `old`.
fn difference(old: &Manifest, new: &Manifest) -> Option<String> {
    if old.catalog != new.catalog && old.training["hold_out"] == new.training["hold_out"] {
        return Some("another catalogue".into());
    }
    if old.training["interactions"] != new.training["interactions"] {
        return Some("other interactions".into());
    }
    folder::changed_setting(&old.training, &new.training, &["epochs", "learning_rate"])
}
