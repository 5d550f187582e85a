//! The library's messages on standard error.

use std::{
    fmt::Display,
    io::{self, Write},
};

/// Tells the user of a wait or a doubt that no result can carry. A closed pipe is no failure.
pub(crate) fn note(message: impl Display) {
    _ = writeln!(io::stderr(), "{message}");
}
