//! The training loop of every model: steps, epochs, validation and checkpoints.

use std::time::{Duration, Instant};

use burn::module::{Module, ModuleDisplay};

use super::{
    Metrics, TrainError,
    adamw::AdamW,
    folder::{Folder, Position},
    learner::{Gradients, Learner},
    schedule,
};
use crate::{models::weights::Array, search::SearchError};

/// The time between checkpoints. Each epoch ends with one too.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// A large model's checkpoints come less often, so that it trains this many times as long as it saves.
const TRAINING_PER_SAVING: u32 = 20;

/// What differs from one kind of model to another.
pub(super) trait Task {
    type Weights: Module + ModuleDisplay;

    /// The loss of one batch, and its gradients. All randomness must come from the seed and
    /// `batch`, so that a resume changes none of it.
    fn learn(&mut self, weights: &Self::Weights, batch: Batch) -> Result<Lesson, TrainError>;

    /// The factor on the learning rate of each weight, in the order in which they are visited. The
    /// weights after these have 1.
    fn rate_factors(&self) -> Vec<f64> {
        Vec::new()
    }

    /// Takes the step after the `done` before it on the weights that the task keeps itself, with
    /// their gradients from [`learn`](Self::learn).
    fn update(&mut self, _rate: f64, _done: usize) {}

    /// Those weights and their optimiser, for a checkpoint.
    fn arrays(&self) -> Vec<Array<'_>> {
        Vec::new()
    }

    /// Takes them out of a checkpoint, and gives the rest of it.
    fn restore(&mut self, checkpoint: Vec<u8>) -> Result<Vec<u8>, String> {
        Ok(checkpoint)
    }

    /// Whether weights that are finite also give finite scores. No loss has seen the last update.
    fn is_sound(&self, _weights: &Self::Weights) -> Result<bool, TrainError> {
        Ok(true)
    }

    /// `None` if there is nothing to validate on.
    fn validate(&mut self, weights: &Self::Weights) -> Result<Option<Metrics>, TrainError>;

    /// Makes these weights the folder's model.
    fn publish(&self, weights: &Self::Weights, folder: &Folder) -> Result<(), TrainError>;
}

/// A batch's place in the run. Each number counts from 0.
#[derive(Clone, Copy)]
pub(super) struct Batch {
    pub epoch: usize,
    pub in_epoch: usize,
    pub in_run: usize,
}

pub(super) struct Lesson {
    /// The loss to show.
    pub loss: f64,
    /// `None` if the loss is not finite.
    pub gradients: Option<Gradients>,
}

#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub steps_per_epoch: usize,
    /// If they end inside an epoch, that counts as its end.
    pub steps: usize,
    pub learning_rate: f64,
    pub weight_decay: f64,
}

impl Plan {
    pub fn epochs(self) -> usize {
        self.steps.div_ceil(self.steps_per_epoch)
    }
}

/// What a step did.
pub(super) struct Stepped {
    /// From 1.
    pub epoch: usize,
    #[cfg_attr(not(feature = "t5"), expect(dead_code, reason = "only fine-tuning shows it"))]
    pub loss: f64,
    /// Over this epoch so far.
    pub mean_loss: f64,
    /// Present after an epoch's last step, if there is something to validate on.
    pub validation: Option<Metrics>,
    pub is_published: bool,
}

pub(super) struct Epochs<T: Task> {
    pub task: T,
    pub plan: Plan,
    optimizer: AdamW,
    pub learner: Learner<T::Weights>,
    pub position: Position,
    pub folder: Folder,
    /// The step of the last checkpoint.
    saved_step: usize,
    next_checkpoint: Instant,
}

impl<T: Task> Epochs<T> {
    /// Starts from the folder's checkpoint, or from `weights` if it has none.
    pub fn new(
        mut task: T,
        weights: T::Weights,
        plan: Plan,
        folder: Folder,
    ) -> Result<Self, TrainError> {
        let mut learner = Learner::new(weights);
        let position = folder.resume(&mut learner, |checkpoint| task.restore(checkpoint))?;
        Ok(Self {
            optimizer: AdamW::new(plan.weight_decay),
            saved_step: position.step,
            next_checkpoint: Instant::now() + CHECKPOINT_INTERVAL,
            task,
            plan,
            learner,
            position,
            folder,
        })
    }

    /// Trains on one batch, and at the end of an epoch validates and saves. `None` once the run is
    /// complete.
    pub fn step(&mut self) -> Result<Option<Stepped>, TrainError> {
        let (Plan { steps_per_epoch, steps, learning_rate, .. }, done) =
            (self.plan, self.position.step);
        if done >= steps {
            return Ok(None);
        }
        let batch =
            Batch { epoch: done / steps_per_epoch, in_epoch: done % steps_per_epoch, in_run: done };
        let Lesson { loss, gradients } = self.task.learn(&self.learner.network, batch)?;
        let gradients = gradients.ok_or_else(|| self.diverged(done + 1))?;
        let rate = schedule::rate(learning_rate, done + 1, steps);
        self.learner.update(&self.optimizer, gradients, rate, &self.task.rate_factors(), done);
        self.task.update(rate, done);
        self.position.step += 1;
        self.position.loss_sum += loss;

        let mean_loss = self.position.loss_sum / (batch.in_epoch + 1) as f64;
        let mut stepped = Stepped {
            epoch: batch.epoch + 1,
            loss,
            mean_loss,
            validation: None,
            is_published: false,
        };
        let mut ends_epoch = done + 1 == steps;
        if batch.in_epoch + 1 == steps_per_epoch {
            (ends_epoch, self.position.loss_sum) = (true, 0.0);
        }
        if ends_epoch || Instant::now() > self.next_checkpoint {
            if !self.learner.is_finite()? || !self.task.is_sound(&self.learner.network)? {
                return Err(self.diverged(done + 1));
            }
            if ends_epoch {
                stepped.validation = self.validate()?;
                stepped.is_published = self.publish_if_best(stepped.validation)?;
            }
            self.save_checkpoint()?;
        }
        Ok(Some(stepped))
    }

    pub fn save_checkpoint(&mut self) -> Result<(), TrainError> {
        let start = Instant::now();
        self.folder.save_checkpoint(&self.learner, self.task.arrays(), self.position)?;
        self.saved_step = self.position.step;
        self.next_checkpoint =
            Instant::now() + CHECKPOINT_INTERVAL.max(start.elapsed() * TRAINING_PER_SAVING);
        Ok(())
    }

    fn validate(&mut self) -> Result<Option<Metrics>, TrainError> {
        self.task.validate(&self.learner.network).map_err(|error| match error {
            TrainError::Search(SearchError::NotFinite { .. }) => self.diverged(self.position.step),
            other => other,
        })
    }

    /// Without validation, the latest weights are the best.
    fn publish_if_best(&mut self, validation: Option<Metrics>) -> Result<bool, TrainError> {
        // As an f32 it comes back from a checkpoint's JSON exactly.
        let ndcg = validation.map(|metrics| metrics.ndcg_at_10 as f32);
        if ndcg.zip(self.position.best).is_some_and(|(ndcg, best)| ndcg < best) {
            return Ok(false);
        }
        self.folder.mark_unfinished()?;
        self.task.publish(&self.learner.network, &self.folder)?;
        self.position.best = ndcg;
        Ok(true)
    }

    fn diverged(&self, step: usize) -> TrainError {
        TrainError::Diverged { step, saved: self.saved_step }
    }
}
