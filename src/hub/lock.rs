//! The lock on a download. It is `flock`, as Python's is, so the system frees it when its holder
//! dies.

use std::{
    fs::{File, TryLockError},
    io,
    path::Path,
};

use super::cache::create_parent;

/// On a file system whose inode numbers are not stable, no attempt would ever seem to hold.
const ATTEMPTS: usize = 100;

/// Waits for the lock, and holds it until the file is dropped. `None` if the file system has none.
pub(super) fn acquire(path: &Path, what: &str) -> io::Result<Option<File>> {
    create_parent(path)?;
    for _ in 0..ATTEMPTS {
        // Reading is enough to lock a file that another user made.
        let writable = File::options().write(true).create(true).truncate(false).open(path);
        let file = writable.or_else(|error| File::open(path).map_err(|_| error))?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                let lock = path.display();
                tracing::warn!(
                    "waiting for another process that downloads {what} and holds {lock}"
                );
                file.lock()?;
            }
            Err(TryLockError::Error(_)) => return Ok(None),
        }
        // A holder may delete the file as it lets go, and a lock on a deleted file bars nobody.
        if is_still_at(&file, path) {
            share_with_group(&file);
            return Ok(Some(file));
        }
    }
    Ok(None)
}

#[cfg(unix)]
fn is_still_at(file: &File, path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;

    match (file.metadata(), path.metadata()) {
        (Ok(held), Ok(named)) => held.ino() == named.ino(),
        _ => false,
    }
}

#[cfg(not(unix))]
fn is_still_at(_: &File, path: &Path) -> bool {
    path.exists()
}

/// Python opens a lock for writing, and a team may share a cache.
#[cfg(unix)]
fn share_with_group(file: &File) {
    use std::{fs::Permissions, os::unix::fs::PermissionsExt};

    _ = file.set_permissions(Permissions::from_mode(0o664));
}

#[cfg(not(unix))]
fn share_with_group(_: &File) {}
