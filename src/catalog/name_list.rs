//! A list of item names in a file.

use std::path::Path;

use super::{
    Format, ReadError, ReadOptions,
    input::{Expected, Source},
};

impl ReadOptions {
    /// Reads a name a line from a file, or from standard input for `-`, for
    /// [`Items::mask_of`](super::Items::mask_of). Line ends and gzip are handled as in a catalogue,
    /// and of the options only the encoding counts. Empty lines, and spaces around a name, are dropped.
    pub fn read_names(&self, path: impl AsRef<Path>) -> Result<Vec<String>, ReadError> {
        let options = Self { encoding: self.encoding.clone(), ..Self::new() }.format(Format::Lines);
        let expected = Expected { prefers_lines: true, ..Expected::names(&|_| false) };
        let mut names = Vec::new();
        Source::open(path.as_ref())?.read_rows(&options, &expected, &mut |_, row| {
            names.push(row.get(0).into());
            Ok(())
        })?;
        Ok(names)
    }
}
