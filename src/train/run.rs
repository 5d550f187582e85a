//! A run of training, one step at a time.

use std::{
    fmt,
    path::Path,
    time::{Duration, Instant},
};

use burn::{module::Module, optim::AdamW, tensor::Device};

use super::{
    Interactions, Metrics, TrainError, Trainer,
    batches::{Sequences, Windows},
    eval,
    folder::{Folder, Position},
    learner::{self, Learner},
    schedule,
};
use crate::{
    Index,
    models::{
        Recommender,
        recommender::{
            dropout::{Dropout, random},
            folder::Manifest,
            loss::Objective,
            network::{Network, Shape},
        },
    },
    search::SearchError,
};

/// The longest time between checkpoints. Each epoch ends with one too.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);

/// A run that [`Trainer::start`] began or resumed. Dropping it loses the steps since its last
/// checkpoint, and nothing else.
pub struct Run<'a> {
    trainer: Trainer,
    interactions: &'a Interactions,
    catalog: Index,
    shape: Shape,
    sequences: Sequences,
    objective: Objective,
    /// Those of the current epoch, once it has begun.
    windows: Option<Windows>,
    steps_per_epoch: usize,
    epochs: usize,
    optimizer: AdamW,
    learner: Learner,
    position: Position,
    folder: Folder,
    /// The step and the time of the last checkpoint.
    saved: (usize, Instant),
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
        let folder = Folder::claim(folder, &manifest, &catalog, index)?;

        let device = device.clone().without_autodiff().autodiff();
        let network = Network::new(shape, &mut random(trainer.seed, "weights", 0), &device);
        let mut learner = Learner::new(network);
        let position = folder.resume(&mut learner)?;
        Ok(Self {
            objective: Objective::new(shape, &catalog, &sequences.counts(shape.items)),
            steps_per_epoch: sequences.targets().div_ceil(batch_size),
            optimizer: learner::optimizer(trainer.weight_decay),
            saved: (position.step, Instant::now()),
            windows: None,
            trainer,
            interactions,
            catalog,
            shape,
            sequences,
            epochs,
            learner,
            position,
            folder,
        })
    }

    /// The number of epochs of the whole run.
    pub fn epochs(&self) -> usize {
        self.epochs
    }

    /// The number of steps of the whole run.
    pub fn steps(&self) -> usize {
        self.epochs * self.steps_per_epoch
    }

    /// The steps that are done, those before a resume included.
    pub fn steps_done(&self) -> usize {
        self.position.step
    }

    /// Trains on one batch, and at the end of an epoch validates and saves. `None` once the run is
    /// complete.
    pub fn step(&mut self) -> Result<Option<Progress>, TrainError> {
        let done = self.position.step;
        if done >= self.steps() {
            return Ok(None);
        }
        let (epoch, batch) = (done / self.steps_per_epoch, done % self.steps_per_epoch);
        self.position.loss_sum += self.learn(epoch, batch)?;
        self.position.step += 1;
        let loss = self.position.loss_sum / (batch + 1) as f64;

        let (ends_epoch, mut epoch_end) = (batch + 1 == self.steps_per_epoch, None);
        if ends_epoch {
            (self.windows, self.position.loss_sum) = (None, 0.0);
        }
        if ends_epoch || self.saved.1.elapsed() > CHECKPOINT_INTERVAL {
            if !self.learner.is_finite()? {
                return Err(self.diverged(self.position.step));
            }
            epoch_end = ends_epoch.then(|| self.validate()).transpose()?;
            self.folder.save_checkpoint(&self.learner, self.position)?;
            self.saved = (self.position.step, Instant::now());
        }
        Ok(Some(Progress { epoch: epoch + 1, loss, epoch_end }))
    }

    /// Takes the steps that are left, and returns the model of the best epoch.
    pub fn finish(mut self) -> Result<Recommender, TrainError> {
        while self.step()?.is_some() {}
        Ok(Recommender::open(&self.folder.path, &self.learner.network.device())?)
    }

    /// All randomness comes from the seed and the step's number, so a resume changes none of it.
    fn learn(&mut self, epoch: usize, batch: usize) -> Result<f64, TrainError> {
        let (Trainer { seed, history, dropout, .. }, done) =
            (self.trainer.clone(), self.position.step);
        let cut = || self.sequences.windows(history, &mut random(seed, "windows", epoch));
        let windows = self.windows.get_or_insert_with(cut);
        let losses = self.objective.losses(
            &self.learner.network,
            &self.sequences.batch(windows, batch, self.steps_per_epoch),
            &mut Dropout::new(dropout, random(seed, "dropout", done)),
            &mut random(seed, "items", done),
        );
        let total = losses.id.clone() + losses.item;
        let values = burn::Tensor::cat(vec![losses.id.inner(), total.clone().inner()], 0);
        let values = values.try_into_vec_as::<f32>().map_err(TrainError::execution)?;
        if !values[1].is_finite() {
            return Err(self.diverged(done + 1));
        }
        let rate = schedule::rate(self.trainer.learning_rate, done + 1, self.steps());
        self.learner.update(&self.optimizer, total.backward(), rate, done);
        Ok(values[0].into())
    }

    fn validate(&mut self) -> Result<EpochEnd, TrainError> {
        let model = Recommender::new(self.learner.network.valid(), self.shape, &self.catalog);
        let validation =
            eval::validate(&model, self.interactions).map_err(|error| match error {
                TrainError::Search(SearchError::NotFinite { .. }) => {
                    self.diverged(self.position.step)
                }
                other => other,
            })?;
        // As an f32 it comes back from a checkpoint's JSON exactly.
        let ndcg = validation.ndcg_at_10 as f32;
        let is_best = self.position.best.is_none_or(|best| ndcg >= best);
        if is_best {
            self.folder.save_weights(&self.learner)?;
            self.position.best = Some(ndcg);
        }
        Ok(EpochEnd { validation, is_best })
    }

    fn diverged(&self, step: usize) -> TrainError {
        TrainError::Diverged { step, saved: self.saved.0 }
    }
}

impl fmt::Debug for Run<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Run").field("trainer", &self.trainer))
            .field("position", &self.position)
            .finish_non_exhaustive()
    }
}
