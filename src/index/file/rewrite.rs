//! Changing an index file in place, with no change lost to another process that does the same.

use std::path::Path;
#[cfg(unix)]
use std::{fs::File, io};

use crate::{Error, index::Index};

impl Index {
    /// Opens an index file, applies `change`, writes the result back and returns the new index.
    ///
    /// Calls for one file take turns, across processes too, so each sees the result of the one
    /// before. Readers never wait. If anything fails, such as the lock, the file stays as it was.
    pub fn rewrite<E: From<Error>>(
        path: impl AsRef<Path>,
        change: impl FnOnce(Self) -> Result<Self, E>,
    ) -> Result<Self, E> {
        let path = path.as_ref();
        let _turn = lock(path).map_err(Error::reading(path))?;
        let changed = change(Self::open(path)?)?;
        changed.write(path)?;
        Ok(changed)
    }
}

/// Locks the index file itself, so that no lock file is left behind.
#[cfg(unix)]
pub(super) fn lock(path: &Path) -> io::Result<File> {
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
                let reason = format!("it cannot be locked ({error}), so a change could be lost");
                return Err(io::Error::new(error.kind(), reason));
            }
        };
        // Whoever held the lock may have put another file at the path.
        let current = fs::metadata(path)?;
        if (locked.dev(), locked.ino()) == (current.dev(), current.ino()) {
            return Ok(file);
        }
    }
}

/// Elsewhere a lock on the index would shut readers out.
#[cfg(not(unix))]
pub(super) use crate::file_lock::beside as lock;
