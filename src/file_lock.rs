//! Taking turns, across processes, at a file that is replaced at each change.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::Path,
    thread,
    time::{Duration, Instant},
};

const PATIENCE: Duration = Duration::from_secs(10);

/// Locks `PATH.lock` until the result is dropped. It fails on a file system without locks.
pub(crate) fn beside(path: &Path) -> io::Result<File> {
    // Two links to one file must meet at one lock.
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into()).with_added_extension("lock");
    // Windows locks no file that is open for appending only.
    let file = File::options().create(true).truncate(false).read(true).write(true).open(path)?;
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) if start.elapsed() > PATIENCE => {
                return Err(io::Error::other("another process keeps it locked"));
            }
            Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(5)),
        }
    }
}
