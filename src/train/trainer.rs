//! The settings of a run.

use std::path::{Path, PathBuf};

use burn::tensor::Device;
use serde::Serialize;

use super::{FitOn, Interactions, Run};
use crate::{
    Error, ErrorKind, Index, error::within, models::recommender::folder::Manifest,
    train::error::require,
};

/// By default a run has as many epochs as show it about this many targets, within these bounds.
const DEFAULT_TARGETS: usize = 1_200_000;
const DEFAULT_EPOCHS: (usize, usize) = (3, 30);
/// The default number of targets for a run that continues from a model.
const REFRESH_TARGETS: usize = 48_000;
const REFRESH_EPOCHS: (usize, usize) = (1, 3);
/// Such a run only adjusts weights that are good already.
const REFRESH_LEARNING_RATE: f64 = 0.001;
/// By default a batch is smaller where an epoch would otherwise have fewer steps than this.
const MIN_DEFAULT_STEPS: usize = 32;

/// Trains a [`Recommender`](crate::models::Recommender) with AdamW. The settings are checked when a
/// run starts.
///
/// On one backend and machine, the same data and settings give the same weights, whether or not
/// the run was interrupted.
#[derive(Clone, Debug, Serialize)]
#[must_use]
pub struct Trainer {
    pub(super) width: usize,
    pub(super) history: usize,
    pub(super) epochs: Option<usize>,
    pub(super) batch_size: Option<usize>,
    pub(super) learning_rate: f64,
    pub(super) dropout: f64,
    pub(super) weight_decay: f64,
    pub(super) seed: u64,
    pub(super) hold_out: Option<String>,
    /// The manifest has it apart from the settings that a resume must keep.
    #[serde(skip)]
    pub(super) fit_on: FitOn,
    /// The manifest has a hash of that model's weights.
    #[serde(skip)]
    pub(super) from: Option<PathBuf>,
}

impl Default for Trainer {
    fn default() -> Self {
        Self {
            width: 128,
            history: 20,
            epochs: None,
            batch_size: None,
            learning_rate: 0.003,
            dropout: 0.5,
            weight_decay: 0.1,
            seed: 0,
            hold_out: None,
            fit_on: FitOn::Train,
            from: None,
        }
    }
}

impl Trainer {
    /// Creates a trainer with the default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates a trainer that continues from the recommender in `folder`, on a longer log and a
    /// catalogue that may have more items. A short run learns what is new, and the co-occurrence
    /// counts are recomputed.
    ///
    /// The width and the history length must not be changed. The dropout, the weight decay and
    /// [`fit_on`](Self::fit_on) default to that model's values, and the learning rate to 0.001.
    pub fn from_model(folder: impl Into<PathBuf>) -> Result<Self, Error> {
        let (folder, default) = (folder.into(), Self::default());
        let Manifest { width, history, fit_on, training, .. } = Manifest::read(&folder)?;
        Ok(Self {
            width,
            history,
            learning_rate: REFRESH_LEARNING_RATE,
            dropout: training["dropout"].as_f64().unwrap_or(default.dropout),
            weight_decay: training["weight_decay"].as_f64().unwrap_or(default.weight_decay),
            fit_on: fit_on.unwrap_or_default(),
            from: Some(folder),
            ..default
        })
    }

    /// Sets the size of embeddings and states, from 1 to 1,024. The default is 128.
    pub fn width(self, width: usize) -> Self {
        Self { width, ..self }
    }

    /// Sets how many of a user's latest items the model reads, from 1 to 256. The default is 20.
    pub fn history(self, history: usize) -> Self {
        Self { history, ..self }
    }

    /// Sets the number of passes over the data. The default is enough to see 1.2 million targets,
    /// but at least 3 and at most 30. When continuing from a model, it is enough to see 48,000, but
    /// at most 3.
    pub fn epochs(self, epochs: usize) -> Self {
        Self { epochs: Some(epochs), ..self }
    }

    /// Sets the mean number of targets in a step, from 1 to 8,192. The default is 1,024, or less
    /// for a small log.
    pub fn batch_size(self, batch_size: usize) -> Self {
        Self { batch_size: Some(batch_size), ..self }
    }

    /// Sets the peak learning rate. It rises over the first twentieth of the run, then falls
    /// towards 0. The default is 0.003.
    pub fn learning_rate(self, learning_rate: f64) -> Self {
        Self { learning_rate, ..self }
    }

    /// Sets the share of activations that are dropped, from 0 to 0.9. The default is 0.5.
    pub fn dropout(self, dropout: f64) -> Self {
        Self { dropout, ..self }
    }

    /// Sets AdamW's weight decay, from 0 to 10. The default is 0.1.
    pub fn weight_decay(self, weight_decay: f64) -> Self {
        Self { weight_decay, ..self }
    }

    /// Sets the seed for the initial weights, the batches and the dropout.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Trains as if the items that meet `condition` did not exist yet. They stay in the index that
    /// the folder serves, for [`Evaluation::cold_start`](super::Evaluation::cold_start).
    pub fn hold_out(self, condition: impl Into<String>) -> Self {
        Self { hold_out: Some(condition.into()), ..self }
    }

    /// Sets how much of the log the final model learns from. The best epoch and the settings of the
    /// co-occurrence counts are chosen without each user's last two items. With any value but
    /// [`FitOn::Train`], the best epoch's weights then train for a third as many epochs again, on
    /// data that includes the extra items.
    pub fn fit_on(self, fit_on: FitOn) -> Self {
        Self { fit_on, ..self }
    }

    /// Begins a run in `folder`, or resumes the run that is there. To resume, the data and settings
    /// must be the same, except for the epochs, the learning rate and a wider
    /// [`fit_on`](Self::fit_on).
    pub fn start<'a>(
        &self,
        index: &Index,
        interactions: &'a Interactions,
        folder: impl AsRef<Path>,
        device: &Device,
    ) -> Result<Run<'a>, Error> {
        self.check()?;
        interactions.check_overlap(index)?;
        Run::new(self, index, interactions, folder.as_ref(), device)
    }

    /// The epochs and the batch size for so many targets.
    pub(super) fn schedule(&self, targets: usize) -> (usize, usize) {
        let (wanted, (fewest, most)) = match self.from {
            Some(_) => (REFRESH_TARGETS, REFRESH_EPOCHS),
            None => (DEFAULT_TARGETS, DEFAULT_EPOCHS),
        };
        let epochs = wanted.div_ceil(targets).clamp(fewest, most);
        let batch_size = (targets / MIN_DEFAULT_STEPS).clamp(32, 1024);
        (self.epochs.unwrap_or(epochs), self.batch_size.unwrap_or(batch_size))
    }

    /// The index without the items that are held out.
    pub(super) fn catalog(&self, index: &Index) -> Result<Index, Error> {
        let Some(condition) = &self.hold_out else { return Ok(index.clone()) };
        let held = index
            .items()
            .matching(condition)
            .map_err(|error| error.context("the items to hold out"))?;
        let (items, got) = (held.len(), held.count());
        if got == 0 || got == items {
            let message = format!(
                "the condition holds out {got} of {items} items; it must take some, and leave some"
            );
            return Err(Error::new(ErrorKind::Setting, message));
        }
        index.update(None, Some(&held))
    }

    fn check(&self) -> Result<(), Error> {
        within("the number of epochs", self.epochs.unwrap_or(1), 1, 100_000)?;
        within("the batch size", self.batch_size.unwrap_or(1), 1, 8192)?;
        check_regularisation(self.dropout, self.weight_decay)?;
        let rate = self.learning_rate;
        require(rate > 0.0 && rate.is_finite(), "the learning rate", "above 0", rate)
    }
}

pub(super) fn check_regularisation(dropout: f64, weight_decay: f64) -> Result<(), Error> {
    within("the dropout", dropout, 0.0, 0.9)?;
    within("the weight decay", weight_decay, 0.0, 10.0)
}
