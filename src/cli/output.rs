//! Checks on the file that a command writes, and on the text that it prints.

use std::{borrow::Cow, fs, path::Path};

use burn_static::Index;

/// Refuses an output that would overwrite another kind of file, or a model's record of the index
/// that it was trained on.
pub fn check_output(path: &Path) -> anyhow::Result<()> {
    anyhow::ensure!(
        !same_file(path, &path.with_file_name("catalog.bsi"))
            || !path.with_file_name("model.safetensors").exists(),
        "{} is the index that a model was trained on: change the index.bsi beside it",
        path.display()
    );
    Ok(Index::check_replaceable(path)?)
}

pub fn same_file(a: &Path, b: &Path) -> bool {
    matches!((fs::canonicalize(a), fs::canonicalize(b)), (Ok(a), Ok(b)) if a == b)
}

/// Spells out control characters, which would break a line or steer the terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let spell = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(spell).collect::<String>().into()
}
