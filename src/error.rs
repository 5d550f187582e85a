//! The crate's error type.

use std::{fmt::Display, io, path::Path};

use crate::ModelError;

/// Why a call failed. The message names the cause and, where there is one, the remedy.
///
/// Two errors carry more detail and have their own types, which `?` converts into this type. A
/// [`ReadError`](crate::catalog::ReadError) has a place in a file, and a `retrieve::QueryError` is
/// the JSON that a client gets back.
///
/// ```
/// use burn_static::{ErrorKind, Index};
///
/// let error = Index::from_bytes(b"name,id\nmug,0 1").unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::WrongFormat);
/// ```
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// The model's own error. It is not the `source`, because the message includes it already.
    model_error: Option<ModelError>,
}

/// The kind of an [`Error`], for programs that handle some errors and report the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is out of range, or conflicts with another setting.
    Setting,
    /// The data is not valid: a catalogue, a condition, a query's rules, a prompt or a log.
    Input,
    /// The data is larger than one of the limits in `docs/limits.md`.
    Limit,
    /// Two things do not belong together, such as a model and an index that it was not trained on.
    Mismatch,
    /// The operating system could not read or write a file, or open a socket.
    Io(io::ErrorKind),
    /// The file is of another kind, such as a CSV file where an index was expected.
    WrongFormat,
    /// The file is truncated, or its contents break the rules of its format.
    Damaged,
    /// This build cannot use the file's version, the model's architecture or the backend.
    Unsupported,
    /// A file could not be downloaded from the Hugging Face hub.
    Download,
    /// The call would overwrite the work of another run or another process.
    Conflict,
    /// The index does not record a tokenizer, because it was built from numbers and not from text.
    NoTokenizer,
    /// The device is missing or has failed.
    Device,
    /// The device, or the memory budget, has no room.
    OutOfMemory,
    /// The model returned an error or panicked.
    Model,
    /// A query read a logit that is NaN or +inf.
    NotFinite {
        /// The query's place in its batch.
        query: usize,
        /// The level of the ID at which it happened.
        level: usize,
    },
    /// The loss or a weight became NaN or infinite in training.
    Diverged {
        /// The step at which it happened, from 1.
        step: usize,
        /// The step of the last checkpoint, from which the run can resume.
        saved: usize,
    },
    /// The search was stopped, as by a deadline, before it had a result.
    Stopped,
}

impl Error {
    /// Makes an error, for your own implementation of one of this crate's traits.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), model_error: None }
    }

    /// What kind of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The error that your model returned, if that is the cause. You can downcast it to its own
    /// type.
    pub fn model_error(&self) -> Option<&ModelError> {
        self.model_error.as_ref()
    }

    pub(crate) fn input(message: impl Display) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    pub(crate) fn limit(message: impl Display) -> Self {
        Self::new(ErrorKind::Limit, message)
    }

    pub(crate) fn mismatch(message: impl Display) -> Self {
        Self::new(ErrorKind::Mismatch, message)
    }

    pub(crate) fn device(cause: impl Display) -> Self {
        Self::new(ErrorKind::Device, format!("the device failed: {cause}"))
    }

    pub(crate) fn setting(name: &str, expected: impl Display, got: impl Display) -> Self {
        Self::new(ErrorKind::Setting, format!("{name} must be {expected}, got {got}"))
    }

    /// The model returned `cause` while it did `what`.
    pub(crate) fn of_model(kind: ErrorKind, what: impl Display, cause: ModelError) -> Self {
        Self { kind, message: format!("{what}: {cause}"), model_error: Some(cause) }
    }

    pub(crate) fn io(what: impl Display, cause: io::Error) -> Self {
        Self::new(ErrorKind::Io(cause.kind()), format!("{what}: {cause}"))
    }

    pub(crate) fn reading(path: &Path) -> impl Fn(io::Error) -> Self + Copy {
        move |cause| Self::io(format_args!("cannot read {}", path.display()), cause)
    }

    pub(crate) fn writing(path: &Path) -> impl Fn(io::Error) -> Self + Copy {
        move |cause| Self::io(format_args!("cannot write {}", path.display()), cause)
    }

    /// The file or folder at `path` breaks the rules of its format.
    #[cfg(feature = "checkpoints")]
    pub(crate) fn malformed(path: &Path, reason: impl Display) -> Self {
        Self::new(ErrorKind::Damaged, format!("{}: {reason}", path.display()))
    }

    /// Puts `what` before the message, and keeps the kind.
    #[cfg(feature = "retrieve")]
    pub(crate) fn context(self, what: impl Display) -> Self {
        Self { message: format!("{what}: {}", self.message), ..self }
    }
}

/// Fails unless the setting `name` is from `low` to `high`.
pub(crate) fn within<T: PartialOrd + Display>(
    name: &str,
    got: T,
    low: T,
    high: T,
) -> Result<(), Error> {
    if low <= got && got <= high {
        return Ok(());
    }
    Err(Error::setting(name, format_args!("from {low} to {high}"), got))
}
