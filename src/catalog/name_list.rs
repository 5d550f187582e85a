//! A list of item names in a file.

use std::path::Path;

use super::{
    Format, ReadError, ReadOptions,
    input::{Expected, Source},
};

/// Reads a name a line from a file, or from standard input for `-`, for
/// [`Items::mask_of`](super::Items::mask_of). Encodings, line ends and gzip are handled as in a
/// catalogue. Empty lines, and spaces around a name, are dropped.
pub fn read_names(path: impl AsRef<Path>) -> Result<Vec<String>, ReadError> {
    let options = ReadOptions::new().format(Format::Lines);
    let expected = Expected { is_column_name: &|_| false, prefers_lines: true };
    let mut names = Vec::new();
    Source::open(path.as_ref())?.read_rows(&options, &expected, &mut |_, row| {
        names.push(row.get(0).into());
        Ok(())
    })?;
    Ok(names)
}
