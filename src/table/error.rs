//! What is wrong with a file, and where.

use std::{fmt, io, sync::Arc};

pub(crate) type Result<T, E = ReadError> = std::result::Result<T, E>;

/// A place in a file. Lines and columns count from 1; rows of a binary file count from 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    /// The file, in a folder of parts.
    pub(crate) part: Option<Arc<str>>,
    pub(crate) line: Option<u64>,
    pub(crate) row: Option<u64>,
    pub(crate) column: Option<usize>,
    pub(crate) column_name: Option<String>,
}

impl Place {
    pub(crate) fn line(line: u64) -> Self {
        Self { line: Some(line), ..Self::default() }
    }

    pub(crate) fn row(row: u64) -> Self {
        Self { row: Some(row), ..Self::default() }
    }

    pub(crate) fn column(self, column: usize) -> Self {
        Self { column: Some(column), ..self }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.part.as_deref().map(String::from),
            self.line.map(|line| format!("line {line}")),
            self.row.map(|row| format!("row {row}")),
            self.column.map(|column| format!("column {column}")),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(", "))?;
        self.column_name.iter().try_for_each(|name| write!(f, " ({})", excerpt(name)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Remark {
    file: String,
    place: Place,
    message: String,
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.place == Place::default() {
            true => write!(f, "{}: {}", self.file, self.message),
            false => write!(f, "{}, {}: {}", self.file, self.place, self.message),
        }
    }
}

/// A file could not be read. The message gives the file, the place and what was expected there.
#[derive(Debug, thiserror::Error)]
#[error("{remark}")]
pub struct ReadError {
    kind: ReadErrorKind,
    remark: Box<Remark>,
}

/// The cause of a [`ReadError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReadErrorKind {
    /// The file could not be opened, read or decompressed.
    Io(io::ErrorKind),
    /// The bytes are not valid UTF-8, or not valid in the given encoding. Set the file's encoding
    /// in the options.
    Encoding,
    /// The file breaks the rules of its format.
    Syntax,
    /// A column was not found, or appears twice. Choose the columns in the options.
    Columns,
    /// A cell's value is not valid for its column.
    Value,
    /// One name has two different IDs.
    Conflict,
    /// The file can be read in several ways. Choose one in the options.
    Ambiguous,
    /// The file exceeds one of the documented limits.
    Limit,
    /// The file has no rows.
    Empty,
}

impl ReadError {
    pub(crate) fn new(kind: ReadErrorKind, message: impl Into<String>) -> Self {
        let (file, place, message) = (String::new(), Place::default(), message.into());
        Self { kind, remark: Box::new(Remark { file, place, message }) }
    }

    /// A cell that holds `got` in place of what was `expected`.
    pub(crate) fn expected(expected: &str, got: &str) -> Self {
        let got = if got.is_empty() { "nothing".into() } else { excerpt(got) };
        Self::value(format!("expected {expected}, got {got}"))
    }

    pub(crate) fn value(message: impl Into<String>) -> Self {
        Self::new(ReadErrorKind::Value, message)
    }

    pub(crate) fn syntax(message: impl Into<String>) -> Self {
        Self::new(ReadErrorKind::Syntax, message)
    }

    pub(crate) fn empty(what: &str) -> Self {
        Self::new(ReadErrorKind::Empty, format!("the file has no {what}"))
    }

    pub(crate) fn columns(message: impl Into<String>) -> Self {
        Self::new(ReadErrorKind::Columns, message)
    }

    #[cfg(not(all(feature = "parquet", feature = "pytorch", feature = "xlsx")))]
    pub(crate) fn needs_feature(what: &str, feature: &str) -> Self {
        Self::syntax(format!("{what} needs burn-static's `{feature}` feature"))
    }

    pub(crate) fn limit(what: &str, limit: usize) -> Self {
        Self::new(ReadErrorKind::Limit, format!("more than {limit} {what}, which is the limit"))
    }

    pub(crate) fn advising(mut self, advice: &str) -> Self {
        self.remark.message = format!("{}; {advice}", self.remark.message);
        self
    }

    pub(crate) fn at(mut self, place: Place) -> Self {
        self.remark.place = place;
        self
    }

    #[cfg(feature = "parquet")]
    pub(crate) fn in_part(mut self, part: Option<Arc<str>>) -> Self {
        self.remark.place.part = self.remark.place.part.take().or(part);
        self
    }

    pub(crate) fn in_file(mut self, file: &str) -> Self {
        self.remark.file = file.into();
        self
    }

    /// What kind of error this is.
    pub fn kind(&self) -> ReadErrorKind {
        self.kind
    }

    /// The line of a text file or the row of a sheet, from 1.
    pub fn line(&self) -> Option<u64> {
        self.remark.place.line
    }

    /// The row of an array or of a Parquet file, from 0.
    pub fn row(&self) -> Option<u64> {
        self.remark.place.row
    }

    /// The column, from 1: a cell of a table, or a byte of a line of JSON.
    pub fn column(&self) -> Option<usize> {
        self.remark.place.column
    }
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        // A limit that is passed inside a `Read` can only come out as an `io::Error`.
        error.downcast().unwrap_or_else(|error: io::Error| {
            Self::new(ReadErrorKind::Io(error.kind()), error.to_string())
        })
    }
}

/// A warning about a file: something was skipped, or may not be what its author intended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReadWarning(Remark);

impl ReadWarning {
    pub(crate) fn new(place: Place, message: impl Into<String>) -> Self {
        Self(Remark { file: String::new(), place, message: message.into() })
    }

    pub(crate) fn in_file(mut self, file: &str) -> Self {
        self.0.file = file.into();
        self
    }
}

impl fmt::Display for ReadWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The start of a user's text, quoted, with control characters escaped.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
