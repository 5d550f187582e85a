//! A run of training, one step at a time.

use std::{fmt, path::Path};

use burn::tensor::Device;

use super::{
    FitOn, Interactions, Metrics, Trainer,
    epochs::{Epochs, Plan},
    next_item::{self, Earlier, NextItem, Recommending, Sequences},
};
use crate::{
    Error, ErrorKind, Index,
    models::{
        Recommender,
        dropout::random,
        recommender::{
            columns::Columns,
            folder::{Manifest, read_saved},
            network::{Network, Shape},
            saved::Saved,
        },
    },
};

/// The second stage, which learns the held-out items, has one epoch for this many of the first.
const EPOCHS_PER_FITTING_EPOCH: usize = 3;

/// A training run that [`Trainer::start`] began or resumed. Dropping it loses only the steps since
/// its last checkpoint.
pub struct Run<'a> {
    /// The current stage: first the one with validation, and then any that fits on more.
    epochs: Epochs<Recommending<'a>>,
    /// The second stage, until it begins.
    fitting: Option<Fitting>,
    /// The first stage, once it is over.
    earlier: Option<Plan>,
}

struct Fitting {
    sequences: Sequences,
    plan: Plan,
}

/// The progress of a training run after one step.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The epoch that the step belongs to, counted from 1.
    pub epoch: usize,
    /// The mean negative log-probability of a target's ID over this epoch so far. It is computed
    /// with dropout and without the co-occurrence counts.
    pub loss: f64,
    /// Whether this was its epoch's last step.
    #[doc(hidden)]
    pub ends_epoch: bool,
    /// The validation result. It is present after an epoch's last step, unless the epoch
    /// [learns](Trainer::fit_on) the validation items or the run
    /// [continues from a model](Trainer::from_model).
    pub epoch_end: Option<EpochEnd>,
}

/// The validation result of an epoch.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct EpochEnd {
    /// The metrics on the validation items of up to 5,000 users, at a beam width of 20. Every epoch
    /// uses the same users.
    pub validation: Metrics,
    /// Whether no earlier epoch had a higher NDCG@10. If so, this epoch's weights have been saved
    /// as the folder's model.
    pub is_best: bool,
}

impl<'a> Run<'a> {
    pub(super) fn new(
        trainer: &Trainer,
        index: &Index,
        interactions: &'a Interactions,
        folder: &Path,
        device: &Device,
    ) -> Result<Self, Error> {
        let catalog = trainer.catalog(index)?;
        // A run that resumes keeps the layout of its weights.
        let old = Manifest::read(folder).ok().filter(|old| old.catalog == catalog.version());
        let columns = old.map_or_else(|| Columns::suiting(&catalog), |old| old.columns(&catalog));
        let shape = Shape::new(&catalog, &columns, trainer.width, trainer.history)?;
        let device = device.clone().without_autodiff().autodiff();
        let open = |from| Earlier::open(from, &catalog, &columns, shape, &device);
        let earlier = trainer.from.as_deref().map(open).transpose()?;
        earlier.iter().try_for_each(|earlier| earlier.check_continued_by(interactions))?;
        let sequences = match &earlier {
            Some(Earlier { saved, .. }) => Sequences::for_refresh(
                interactions,
                &catalog,
                trainer.fit_on,
                saved.last_day,
                shape.history,
            ),
            None => Sequences::new(interactions, &catalog, FitOn::Train),
        };
        if sequences.targets() == 0 {
            return Err(Error::nothing_to_learn());
        }
        let (epochs, batch_size) = trainer.schedule(sequences.targets());
        // What the earlier model has learned cannot be held out again.
        let learned = earlier.as_ref().map(|earlier| earlier.saved.fitted_on).unwrap_or_default();
        let fit_on = trainer.fit_on.max(learned);
        let trainer = trainer.clone().epochs(epochs).batch_size(batch_size).fit_on(fit_on);
        let mut settings = serde_json::json!(trainer);
        settings["interactions"] = interactions.fingerprint().into();
        settings["dates"] = interactions.dates_fingerprint().into();
        settings["from"] = earlier.as_ref().map(|earlier| &*earlier.fingerprint).into();
        let manifest = Manifest::new(shape, &catalog, &columns, trainer.fit_on, settings);
        let folder = next_item::claim(folder, &manifest, &catalog, index)?;

        let plan_of = |sequences: &Sequences, epochs: usize| {
            let steps_per_epoch = sequences.targets().div_ceil(batch_size);
            let Trainer { learning_rate, .. } = trainer;
            Plan { steps_per_epoch, steps: epochs * steps_per_epoch, learning_rate, patience: None }
        };
        let fitting = (trainer.fit_on != FitOn::Train && earlier.is_none()).then(|| {
            let sequences = Sequences::new(interactions, &catalog, trainer.fit_on);
            let plan = plan_of(&sequences, epochs.div_ceil(EPOCHS_PER_FITTING_EPOCH));
            Fitting { sequences, plan }
        });
        let plan = plan_of(&sequences, epochs);

        let network = match &earlier {
            Some(earlier) => earlier.saved.network.clone(),
            None => Network::new(shape, &mut random(trainer.seed, "weights", 0), &device),
        };
        let mut task =
            NextItem::new(trainer, interactions, catalog, columns, shape, sequences, plan);
        if let Some(earlier) = earlier {
            task = task.start_from(earlier.saved, plan)?;
        }
        let mut epochs = Epochs::new(Recommending::new(task, network), plan, folder)?;
        // A checkpoint is what marks the folder's weights as this run's own.
        if !epochs.folder.has_checkpoint() {
            epochs.save_checkpoint()?;
        }
        let mut run = Self { epochs, fitting, earlier: None };
        run.begin_fitting_if_due()?;
        Ok(run)
    }

    /// Begins or resumes the second stage, from the folder's model.
    fn begin_fitting_if_due(&mut self) -> Result<(), Error> {
        if self.fitting.is_none() || self.epochs.position.step < self.epochs.plan.steps {
            return Ok(());
        }
        let saved = self.saved()?;
        let Some(Fitting { sequences, plan }) = &self.fitting else { return Ok(()) };
        let network = saved.network.clone();
        let task = self.epochs.task.data.with(sequences.clone(), *plan).start_from(saved, *plan)?;
        let mut folder = self.epochs.folder.clone();
        folder.checkpoint = next_item::checkpoint(task.trainer.fit_on);
        let mut epochs = Epochs::new(Recommending::new(task, network), *plan, folder)?;
        // The model that it starts from will be replaced.
        if !epochs.folder.has_checkpoint() {
            epochs.save_checkpoint()?;
        }
        (self.earlier, self.fitting) = (Some(self.epochs.plan), None);
        self.epochs = epochs;
        Ok(())
    }

    fn saved(&self) -> Result<Saved, Error> {
        let Epochs { task: Recommending { data: task, learner }, folder, .. } = &self.epochs;
        read_saved(&folder.path, task.shape, &task.catalog, &learner.network.device())
    }

    fn plans(&self) -> impl Iterator<Item = Plan> {
        let later = self.fitting.as_ref().map(|fitting| fitting.plan);
        [self.earlier, Some(self.epochs.plan), later].into_iter().flatten()
    }

    /// The number of epochs of the whole run.
    pub fn epochs(&self) -> usize {
        self.plans().map(Plan::epochs).sum()
    }

    /// The number of steps of the whole run.
    pub fn steps(&self) -> usize {
        self.plans().map(|plan| plan.steps).sum()
    }

    /// The number of steps done, including any before the run was resumed.
    pub fn steps_done(&self) -> usize {
        self.earlier.map_or(0, |plan| plan.steps) + self.epochs.position.step
    }

    /// Trains on one batch. At the end of an epoch, it also validates and saves the model. Returns
    /// `None` once the run is complete.
    pub fn step(&mut self) -> Result<Option<Progress>, Error> {
        self.begin_fitting_if_due()?;
        let before = self.earlier.map_or(0, |plan| plan.steps);
        let step = self.epochs.step().map_err(|error| match error.kind() {
            ErrorKind::Diverged { step, saved } => Error::diverged(before + step, before + saved),
            _ => error,
        });
        let step = step?;
        if self.steps_done() >= self.steps() {
            self.epochs.folder.mark_finished()?;
        }
        let Some(step) = step else { return Ok(None) };
        let is_best = step.is_published;
        Ok(Some(Progress {
            epoch: self.earlier.map_or(0, Plan::epochs) + step.epoch,
            loss: step.mean_loss,
            ends_epoch: self.epochs.position.step.is_multiple_of(self.epochs.plan.steps_per_epoch),
            epoch_end: step.validation.map(|validation| EpochEnd { validation, is_best }),
        }))
    }

    /// Runs the remaining steps, and returns the model that is saved in the folder.
    pub fn finish(mut self) -> Result<Recommender, Error> {
        while self.step()?.is_some() {}
        let task = &self.epochs.task.data;
        Recommender::new(self.saved()?, task.shape, &task.catalog, task.columns.clone())
    }
}

impl fmt::Debug for Run<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Run").field("trainer", &self.epochs.task.data.trainer))
            .field("position", &self.epochs.position)
            .finish_non_exhaustive()
    }
}
