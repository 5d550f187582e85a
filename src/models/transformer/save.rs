//! Writing a checkpoint's folder.

use std::{fs, io::Write, path::Path};

use super::{CheckpointError, stored::Stored, weights};
use crate::{atomic_file, hub::CONFIG_FILE, text::Tokenizer};

/// Writes what this crate and `transformers` need to load a [portable](super::Network::portable) model. Each file is replaced
/// atomically, and the one that marks the folder as a checkpoint comes last.
pub(crate) fn save(
    stored: &Stored,
    tokenizer: &Tokenizer,
    folder: &Path,
) -> Result<(), CheckpointError> {
    let path = folder.join(weights::FILE);
    fs::create_dir_all(folder)
        .map_err(|cause| CheckpointError::Write { path: folder.into(), cause })?;
    stored.save_weights(&path).map_err(|cause| CheckpointError::Write { path, cause })?;
    for (file, bytes) in tokenizer.files()? {
        write(&folder.join(file), &bytes)?;
    }
    write(&folder.join(CONFIG_FILE), format!("{:#}\n", stored.config_to_save()).as_bytes())
}

pub(crate) fn write(path: &Path, bytes: &[u8]) -> Result<(), CheckpointError> {
    atomic_file::write(path, |file| file.write_all(bytes))
        .map_err(|cause| CheckpointError::Write { path: path.into(), cause })
}
