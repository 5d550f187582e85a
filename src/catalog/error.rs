//! The errors that several parts of a catalogue give.

use super::{MAX_ITEMS, ReadError, ReadErrorKind};
use crate::{Error, ErrorKind};

impl Error {
    pub(super) fn no_items() -> Self {
        Self::input("the catalogue has no items")
    }

    pub(super) fn too_many_items() -> Self {
        Self::limit(format!("the catalogue has more than {MAX_ITEMS} items, which is the limit"))
    }

    pub(super) fn past_the_end(position: usize, len: usize) -> Self {
        Self::input(format!("position {position} is past the end: the length is {len}"))
    }
}

impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        let kind = match error.kind() {
            ReadErrorKind::Io(kind) => ErrorKind::Io(kind),
            ReadErrorKind::Limit => ErrorKind::Limit,
            _ => ErrorKind::Input,
        };
        Self::new(kind, error)
    }
}
