//! A run of training, one step at a time.

use std::{fmt, path::Path};

use burn::tensor::Device;

use super::{
    Interactions, Metrics, TrainError, Trainer,
    batches::Sequences,
    epochs::{Epochs, Plan},
    next_item::{self, NextItem},
};
use crate::{
    Index,
    models::{
        Recommender,
        dropout::random,
        recommender::{
            folder::Manifest,
            loss::Objective,
            network::{Network, Shape},
        },
    },
};

/// A run that [`Trainer::start`] began or resumed. Dropping it loses the steps since its last
/// checkpoint, and nothing else.
pub struct Run<'a> {
    trainer: Trainer,
    epochs: Epochs<NextItem<'a>>,
}

/// Where a run is after a step.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The step's epoch, from 1.
    pub epoch: usize,
    /// The mean over this epoch so far of minus the log-probability of a target's ID, with dropout.
    pub loss: f64,
    /// Present after an epoch's last step.
    pub epoch_end: Option<EpochEnd>,
}

/// How good the model is after an epoch.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct EpochEnd {
    /// On the validation items of up to 5,000 users, always the same, at a beam width of 20.
    pub validation: Metrics,
    /// Whether no earlier epoch had a higher NDCG@10, so that the folder now has these weights.
    pub is_best: bool,
}

impl<'a> Run<'a> {
    pub(super) fn new(
        trainer: &Trainer,
        index: &Index,
        interactions: &'a Interactions,
        folder: &Path,
        device: &Device,
    ) -> Result<Self, TrainError> {
        let catalog = trainer.catalog(index)?;
        let shape = Shape::new(&catalog, trainer.width, trainer.history)?;
        let sequences = Sequences::new(interactions, &catalog);
        if sequences.targets() == 0 {
            return Err(TrainError::NothingToLearn);
        }
        let (epochs, batch_size) = trainer.schedule(sequences.targets());
        let trainer = trainer.clone().epochs(epochs).batch_size(batch_size);
        let mut settings = serde_json::json!(trainer);
        settings["interactions"] = interactions.fingerprint().into();
        let manifest = Manifest::new(shape, &catalog, settings);
        let folder = next_item::claim(folder, &manifest, &catalog, index)?;

        let device = device.clone().without_autodiff().autodiff();
        let network = Network::new(shape, &mut random(trainer.seed, "weights", 0), &device);
        let steps_per_epoch = sequences.targets().div_ceil(batch_size);
        let plan = Plan {
            steps_per_epoch,
            steps: epochs * steps_per_epoch,
            learning_rate: trainer.learning_rate,
            weight_decay: trainer.weight_decay,
        };
        let task = NextItem {
            objective: Objective::new(shape, &catalog, &sequences.counts(shape.items)),
            trainer: trainer.clone(),
            windows: None,
            interactions,
            catalog,
            shape,
            sequences,
            steps_per_epoch,
        };
        let mut epochs = Epochs::new(task, network, plan, folder)?;
        // A checkpoint is what marks the folder's weights as this run's own.
        if !epochs.folder.has_checkpoint() {
            epochs.save_checkpoint()?;
        }
        Ok(Self { trainer, epochs })
    }

    /// The number of epochs of the whole run.
    pub fn epochs(&self) -> usize {
        self.steps() / self.epochs.plan.steps_per_epoch
    }

    /// The number of steps of the whole run.
    pub fn steps(&self) -> usize {
        self.epochs.plan.steps
    }

    /// The steps that are done, those before a resume included.
    pub fn steps_done(&self) -> usize {
        self.epochs.position.step
    }

    /// Trains on one batch, and at the end of an epoch validates and saves. `None` once the run is
    /// complete.
    pub fn step(&mut self) -> Result<Option<Progress>, TrainError> {
        let Some(step) = self.epochs.step()? else { return Ok(None) };
        let is_best = step.is_published;
        let epoch_end = step.validation.map(|validation| EpochEnd { validation, is_best });
        Ok(Some(Progress { epoch: step.epoch, loss: step.mean_loss, epoch_end }))
    }

    /// Takes the steps that are left, and returns the model of the best epoch.
    pub fn finish(mut self) -> Result<Recommender, TrainError> {
        while self.step()?.is_some() {}
        let Epochs { folder, learner, .. } = &self.epochs;
        Ok(Recommender::open(&folder.path, &learner.network.device())?)
    }
}

impl fmt::Debug for Run<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Run").field("trainer", &self.trainer))
            .field("position", &self.epochs.position)
            .finish_non_exhaustive()
    }
}
