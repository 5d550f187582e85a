//! Changing an index file in place, with no change lost to another process that does the same.

use std::{fs::File, io, path::Path};

use crate::index::{Index, IndexError};

impl Index {
    /// Replaces the index in a file with what `change` makes of it, and returns the new one.
    ///
    /// On Unix, calls for one file take turns, across processes too, so each sees the result of the
    /// one before. Readers never wait. If anything fails, the file stays as it was.
    pub fn rewrite<E: From<IndexError>>(
        path: impl AsRef<Path>,
        change: impl FnOnce(Self) -> Result<Self, E>,
    ) -> Result<Self, E> {
        let path = path.as_ref();
        let _turn = lock(path).map_err(IndexError::reading(path))?;
        let changed = change(Self::read(path)?)?;
        changed.save(path)?;
        Ok(changed)
    }
}

#[cfg(unix)]
fn lock(path: &Path) -> io::Result<Option<File>> {
    use std::{fs, os::unix::fs::MetadataExt};

    loop {
        let file = super::open_regular(path)?;
        if file.lock().is_err() {
            // Some network file systems have no locks, or none on a file that is open for reading.
            return Ok(None);
        }
        // Whoever held the lock may have put another file at the path.
        let (locked, current) = (file.metadata()?, fs::metadata(path)?);
        if (locked.dev(), locked.ino()) == (current.dev(), current.ino()) {
            return Ok(Some(file));
        }
    }
}

/// Elsewhere a lock would shut readers out.
#[cfg(not(unix))]
fn lock(_: &Path) -> io::Result<Option<File>> {
    Ok(None)
}
