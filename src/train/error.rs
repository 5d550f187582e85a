//! Why training or evaluation stopped.

use std::{
    fmt::Display,
    io,
    path::{Path, PathBuf},
};

use super::FitOn;
use crate::{
    catalog::{ConditionError, Date},
    device::DeviceError,
    index::IndexError,
    models::RecommenderError,
    retrieve::QueryError,
    search::SearchError,
};

/// Training or evaluation did not start, or did not finish. What was last saved stays as it is.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message explains its fields")]
pub enum TrainError {
    #[error("{name} must be {expected}, got {got}")]
    #[non_exhaustive]
    Setting { name: &'static str, expected: String, got: String },
    #[error("no item of the interactions is in the catalogue; the first is {example:?}")]
    #[non_exhaustive]
    NoKnownItems { example: String },
    #[error("nothing is left to train on once each user's last two items are held out")]
    NothingToLearn,
    #[error(
        "the model was fitted on the items of this split (fit_on {fitted_on}), so it would be measured on what it has learned: train one that holds them out, or measure on later data, with --since or --test"
    )]
    #[non_exhaustive]
    FittedOnSplit { fitted_on: FitOn },
    #[error(
        "the log has no dates: it needs a column of dates or of Unix time, with one item or one basket on each row"
    )]
    NoDates,
    #[error(
        "the model has learned the log through {last_day}, so it would be measured on what it has seen: begin after that day, or train one with --until {since}"
    )]
    #[non_exhaustive]
    SeenPeriod { last_day: Date, since: Date },
    #[error(
        "the model does not record the days that it has learned, so it may have seen this period: train one on a log with dates, with --until {since}"
    )]
    #[non_exhaustive]
    UndatedModel { since: Date },
    #[error(
        "the log begins on {first_day}, after the earlier model's: give the whole log, since the counts are taken again from it"
    )]
    #[non_exhaustive]
    OnlyNewDays { first_day: Date },
    #[error(
        "the log ends on {last_day}, and the earlier model has learned the days to {learned}: give the whole log, or train a new model"
    )]
    #[non_exhaustive]
    LostDays { last_day: Date, learned: Date },
    #[error("no user has an item in this period and an earlier one")]
    EmptyPeriod,
    #[error("no user has an item in this split")]
    NoTargets,
    #[error("no user's held-out item is new to the model: train with some items held out")]
    NoNewItems,
    #[error("{case}: {cause}")]
    #[non_exhaustive]
    Query { case: String, cause: QueryError },
    #[error("the items to hold out: {0}")]
    HoldOut(#[from] ConditionError),
    #[error("the condition holds out {got} of {items} items; it must take some, and leave some")]
    #[non_exhaustive]
    HoldOutSize { items: usize, got: usize },
    #[error("{} holds a run with {difference}: choose another folder, or remove it", folder.display())]
    #[non_exhaustive]
    OtherRun { folder: PathBuf, difference: String },
    #[error("{} would be overwritten: choose another folder, or remove it", path.display())]
    #[non_exhaustive]
    WouldOverwrite { path: PathBuf },
    #[error("another process is training in {}", folder.display())]
    #[non_exhaustive]
    Locked { folder: PathBuf },
    #[error("cannot write {}: {cause}", path.display())]
    #[non_exhaustive]
    Write { path: PathBuf, cause: io::Error },
    #[error(
        "the loss or a weight is NaN or infinite at step {step}; the checkpoint of step {saved} is kept, and a lower learning rate resumes from it"
    )]
    #[non_exhaustive]
    Diverged { step: usize, saved: usize },
    #[error("the device failed: {cause}")]
    #[non_exhaustive]
    Execution { cause: String },
    #[error(transparent)]
    Model(#[from] RecommenderError),
    #[cfg(feature = "t5")]
    #[error(transparent)]
    Checkpoint(#[from] crate::models::CheckpointError),
    #[error(transparent)]
    Index(#[from] IndexError),
    #[error(transparent)]
    Device(#[from] DeviceError),
    #[error(transparent)]
    Search(#[from] SearchError),
}

impl TrainError {
    pub(super) fn execution(cause: impl Display) -> Self {
        Self::Execution { cause: cause.to_string() }
    }

    pub(super) fn writing(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Write { path: path.into(), cause }
    }

    pub(super) fn within<T: PartialOrd + Display>(
        name: &'static str,
        got: T,
        low: T,
        high: T,
    ) -> Result<(), Self> {
        Self::check(low <= got && got <= high, name, format_args!("from {low} to {high}"), got)
    }

    pub(super) fn check(
        is_right: bool,
        name: &'static str,
        expected: impl Display,
        got: impl Display,
    ) -> Result<(), Self> {
        match is_right {
            true => Ok(()),
            false => {
                Err(Self::Setting { name, expected: expected.to_string(), got: got.to_string() })
            }
        }
    }
}
