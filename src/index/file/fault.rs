//! What can be wrong with the bytes of an index or of a dense mask.

use std::fmt::Display;

use crate::{Error, ErrorKind};

/// Each message continues a sentence that begins with the file's name.
#[derive(Debug, thiserror::Error)]
pub(super) enum FileFault {
    #[error("is not a {format}")]
    WrongFormat { format: &'static str },
    #[error(
        "has format version {got}, and the newest that this release reads is {supported}: upgrade burn-static"
    )]
    Newer { supported: u32, got: u32 },
    #[error("is truncated: expected at least {expected} bytes, got {got}")]
    Truncated { expected: u64, got: u64 },
    #[error("is damaged: expected the checksum {expected:08x}, got {got:08x}")]
    Checksum { expected: u32, got: u32 },
    #[error("is damaged: {reason}")]
    Malformed { reason: String },
}

impl FileFault {
    pub fn of(self, name: impl Display) -> Error {
        let kind = match self {
            Self::WrongFormat { .. } => ErrorKind::WrongFormat,
            Self::Newer { .. } => ErrorKind::Unsupported,
            _ => ErrorKind::Damaged,
        };
        Error::new(kind, format!("{name} {self}"))
    }
}

impl From<String> for FileFault {
    fn from(reason: String) -> Self {
        Self::Malformed { reason }
    }
}

impl From<FileFault> for Error {
    fn from(fault: FileFault) -> Self {
        fault.of("the data")
    }
}
