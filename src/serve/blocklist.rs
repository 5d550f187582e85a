//! The file of blocked names that replicas share.

use std::{
    collections::BTreeSet,
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::{ServeError, body::json_text};
use crate::atomic_file;

const FORMAT_VERSION: u32 = 1;
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

pub(super) type Names = BTreeSet<String>;

/// JSON and not a name a line, so that half a file is an error and not a shorter list.
#[derive(Serialize, Deserialize)]
struct Content {
    version: u32,
    items: Names,
}

#[derive(Deserialize)]
struct Header {
    version: u32,
}

pub(super) struct Blocklist {
    pub path: PathBuf,
}

impl Blocklist {
    pub fn beside(index: &Path) -> Self {
        Self { path: index.with_added_extension("blocked") }
    }

    /// `None` if there is no file.
    pub fn read(&self) -> Result<Option<Names>, ServeError> {
        self.parse().map_err(|cause| self.error(cause))
    }

    /// Applies `change` to the file's names, under a lock so that no replica's change is lost.
    pub fn edit(&self, change: impl FnOnce(&mut Names)) -> Result<(), ServeError> {
        let edit = || {
            let _lock = self.lock()?;
            let mut items = self.parse()?.unwrap_or_default();
            change(&mut items);
            atomic_file::write(&self.path, |out| {
                serde_json::to_writer_pretty(
                    &mut *out,
                    &Content { version: FORMAT_VERSION, items },
                )?;
                writeln!(out)
            })
        };
        edit().map_err(|cause| self.error(cause))
    }

    fn parse(&self) -> io::Result<Option<Names>> {
        let bytes = match fs::read(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };
        let json = json_text(&bytes).map_err(io::Error::other)?;
        match serde_json::from_slice::<Header>(json)?.version {
            FORMAT_VERSION => Ok(Some(serde_json::from_slice::<Content>(json)?.items)),
            other => Err(io::Error::other(format!(
                "it has version {other}, and this release reads version {FORMAT_VERSION}"
            ))),
        }
    }

    /// The list itself is replaced at each change, so the lock is on a file of its own.
    fn lock(&self) -> io::Result<File> {
        let path = self.path.with_added_extension("lock");
        // Windows locks no file that is open for appending only.
        let file =
            File::options().create(true).truncate(false).read(true).write(true).open(path)?;
        let start = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) if start.elapsed() > LOCK_PATIENCE => {
                    return Err(io::Error::other("another process keeps it locked"));
                }
                Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(5)),
            }
        }
    }

    pub fn error(&self, cause: io::Error) -> ServeError {
        ServeError::Blocklist { path: self.path.clone(), cause }
    }
}
