//! Changing an index file in place, with no change lost to another process that does the same.

use std::{fs::File, io, path::Path};

use crate::index::{Index, IndexError};

impl Index {
    /// Replaces the index in a file with what `change` makes of it, and returns the new one.
    ///
    /// On Unix, calls for one file take turns, across processes too, so each sees the result of the
    /// one before. Readers never wait. If anything fails, the file stays as it was. Where the file
    /// cannot be locked, the change is still made, with a warning on standard error.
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

/// The lock is on the index itself, so it leaves no file behind.
#[cfg(unix)]
fn lock(path: &Path) -> io::Result<Option<File>> {
    use std::{fs, io::ErrorKind, os::unix::fs::MetadataExt};

    loop {
        let readable = super::open_regular(path)?;
        // NFS locks only a file that is open for writing. A read-only one can still be replaced.
        let file = File::options().read(true).write(true).open(path).unwrap_or(readable);
        let locked = match file.lock().and_then(|()| file.metadata()) {
            Ok(locked) => locked,
            Err(error) => {
                // On NFS, a file that was replaced meanwhile is stale.
                if let ErrorKind::Interrupted | ErrorKind::StaleNetworkFileHandle = error.kind() {
                    continue;
                }
                let path = path.display();
                crate::notice::note(format_args!(
                    "warning: cannot lock {path} ({error}), so a change made at the same time \
                     may be lost"
                ));
                return Ok(None);
            }
        };
        // Whoever held the lock may have put another file at the path.
        let current = fs::metadata(path)?;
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
