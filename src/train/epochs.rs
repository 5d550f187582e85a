//! The training loop of every model: steps, epochs, validation and checkpoints.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    Metrics,
    folder::{Folder, Position},
    schedule,
};
use crate::{Error, ErrorKind};

/// The time between checkpoints. Each epoch ends with one too.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// A large model's checkpoints come less often, so that it trains this many times as long as it saves.
const TRAINING_PER_SAVING: u32 = 20;
/// The most steps that a task may take before it tells their losses.
const MOST_STEPS_AHEAD: usize = 64;

/// What differs from one kind of model to another.
pub(super) trait Task {
    /// Takes a step on the first of `batches` and on as many more as it likes, and gives the loss of
    /// each. All randomness must come from the seed and the batch, so that a resume changes none of it.
    fn learn(&mut self, batches: &[Batch]) -> Result<Vec<f64>, Error>;

    /// A safetensors file of the weights and their optimiser, with this note.
    fn checkpoint(&self, note: &str) -> Result<Vec<u8>, Error>;

    fn restore(&mut self, checkpoint: Vec<u8>) -> Result<(), String>;

    /// Whether all that a checkpoint has is finite. No loss has seen the last update.
    fn is_sound(&self) -> Result<bool, Error>;

    /// `None` if there is nothing to validate on.
    fn validate(&mut self) -> Result<Option<Metrics>, Error>;

    /// Makes the current weights the folder's model.
    fn publish(&self, folder: &Folder) -> Result<(), Error>;

    /// Hears of each epoch's last step, before its checkpoint.
    fn record(&self, _: &Stepped, _: &Folder) -> Result<(), Error> {
        Ok(())
    }
}

/// A batch's place in the run. Each number counts from 0.
#[derive(Clone, Copy)]
pub(super) struct Batch {
    pub epoch: usize,
    pub in_epoch: usize,
    pub in_run: usize,
    /// The learning rate.
    pub rate: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub steps_per_epoch: usize,
    /// If they end inside an epoch, that counts as its end.
    pub steps: usize,
    pub learning_rate: f64,
    /// The run stops after so many epochs in a row that validate no better than an earlier one.
    pub patience: Option<usize>,
}

impl Plan {
    pub fn epochs(self) -> usize {
        self.steps.div_ceil(self.steps_per_epoch)
    }

    fn batch(self, in_run: usize) -> Batch {
        let rate = schedule::rate(self.learning_rate, in_run + 1, self.steps);
        Batch {
            epoch: in_run / self.steps_per_epoch,
            in_epoch: in_run % self.steps_per_epoch,
            in_run,
            rate,
        }
    }
}

/// What a step did.
#[cfg_attr(
    not(feature = "checkpoints"),
    expect(dead_code, reason = "only fine-tuning shows it all")
)]
pub(super) struct Stepped {
    /// Both count from 1.
    pub step: usize,
    pub epoch: usize,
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
    pub position: Position,
    pub folder: Folder,
    /// The losses of the steps that the task has taken beyond the position.
    ahead: VecDeque<f64>,
    /// The step of the last checkpoint.
    saved_step: usize,
    next_checkpoint: Instant,
}

impl<T: Task> Epochs<T> {
    /// Starts from the folder's checkpoint, if it has one.
    pub fn new(mut task: T, plan: Plan, folder: Folder) -> Result<Self, Error> {
        let position = folder.resume(|checkpoint| task.restore(checkpoint))?;
        Ok(Self {
            ahead: VecDeque::new(),
            saved_step: position.step,
            next_checkpoint: Instant::now() + CHECKPOINT_INTERVAL,
            task,
            plan,
            position,
            folder,
        })
    }

    /// Trains on one batch, and at the end of an epoch validates and saves. `None` once the run is
    /// complete.
    pub fn step(&mut self) -> Result<Option<Stepped>, Error> {
        let (plan, done) = (self.plan, self.position.step);
        if done >= plan.steps || plan.patience.is_some_and(|it| self.position.stale_epochs >= it) {
            return Ok(None);
        }
        let batch = plan.batch(done);
        let epoch_end = plan.steps.min((batch.epoch + 1) * plan.steps_per_epoch);
        if self.ahead.is_empty() {
            let batches = (done..epoch_end).take(MOST_STEPS_AHEAD).map(|at| plan.batch(at));
            self.ahead = self.task.learn(&Vec::from_iter(batches))?.into();
        }
        let loss = self.ahead.pop_front().filter(|loss| loss.is_finite());
        let loss = loss.ok_or_else(|| self.diverged(done + 1))?;
        self.position.step += 1;
        self.position.loss_sum += loss;

        let mut stepped = Stepped {
            step: done + 1,
            epoch: batch.epoch + 1,
            loss,
            mean_loss: self.position.loss_sum / (batch.in_epoch + 1) as f64,
            validation: None,
            is_published: false,
        };
        if batch.in_epoch + 1 == plan.steps_per_epoch {
            self.position.loss_sum = 0.0;
        }
        let ends_epoch = done + 1 == epoch_end;
        if ends_epoch || self.ahead.is_empty() && Instant::now() > self.next_checkpoint {
            if !self.task.is_sound()? {
                return Err(self.diverged(done + 1));
            }
            if ends_epoch {
                stepped.validation = self.validate()?;
                stepped.is_published = self.publish_if_best(stepped.validation)?;
                self.task.record(&stepped, &self.folder)?;
            }
            self.save_checkpoint()?;
        }
        Ok(Some(stepped))
    }

    pub fn save_checkpoint(&mut self) -> Result<(), Error> {
        let start = Instant::now();
        let note = serde_json::to_string(&self.position).map_err(Error::device)?;
        self.folder.write(self.folder.checkpoint, &self.task.checkpoint(&note)?)?;
        self.saved_step = self.position.step;
        self.next_checkpoint =
            Instant::now() + CHECKPOINT_INTERVAL.max(start.elapsed() * TRAINING_PER_SAVING);
        Ok(())
    }

    fn validate(&mut self) -> Result<Option<Metrics>, Error> {
        self.task.validate().map_err(|error| match error.kind() {
            ErrorKind::NotFinite { .. } => self.diverged(self.position.step),
            _ => error,
        })
    }

    /// Publishes the weights if they are the best so far. On a tie, or without validation, the
    /// latest weights count as the best.
    fn publish_if_best(&mut self, validation: Option<Metrics>) -> Result<bool, Error> {
        // As an f32 it comes back from a checkpoint's JSON exactly.
        let ndcg = validation.map(|metrics| metrics.ndcg_at_10 as f32);
        let gain = ndcg.zip(self.position.best).map(|(ndcg, best)| ndcg - best);
        let is_stale = gain.is_some_and(|gain| gain <= 0.0);
        self.position.stale_epochs = if is_stale { self.position.stale_epochs + 1 } else { 0 };
        if gain.is_some_and(|gain| gain < 0.0) {
            return Ok(false);
        }
        self.folder.mark_unfinished()?;
        self.task.publish(&self.folder)?;
        self.position.best = ndcg;
        Ok(true)
    }

    fn diverged(&self, step: usize) -> Error {
        Error::diverged(step, self.saved_step)
    }
}
