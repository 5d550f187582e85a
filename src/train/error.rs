//! The errors that several kinds of training and evaluation give.

use std::{fmt::Display, path::Path};

use crate::{Error, ErrorKind};

impl Error {
    pub(super) fn no_dates() -> Self {
        Self::input(
            "the log has no dates: it needs a column of dates or of Unix time, with one item or \
             one basket on each row",
        )
    }

    pub(super) fn nothing_to_learn() -> Self {
        Self::input("nothing is left to train on once each user's last two items are held out")
    }

    pub(super) fn other_run(folder: &Path, difference: &str) -> Self {
        let folder = folder.display();
        let message =
            format!("{folder} holds a run with {difference}: choose another folder, or remove it");
        Self::new(ErrorKind::Conflict, message)
    }

    pub(super) fn diverged(step: usize, saved: usize) -> Self {
        let message = format!(
            "the loss or a weight is NaN or infinite at step {step}; the checkpoint of step \
             {saved} is kept, and a lower learning rate resumes from it"
        );
        Self::new(ErrorKind::Diverged { step, saved }, message)
    }
}

/// Fails unless `is_right`, and then says that the setting `name` must be `expected`.
pub(super) fn require(
    is_right: bool,
    name: &str,
    expected: impl Display,
    got: impl Display,
) -> Result<(), Error> {
    if is_right { Ok(()) } else { Err(Error::setting(name, expected, got)) }
}
