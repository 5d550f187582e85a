//! Noticing that a file has changed. Polling also works on network volumes and through swapped
//! links, where the system's notifications do not.

use std::{
    collections::BTreeMap,
    fs::{self, Metadata},
    path::{Path, PathBuf},
    sync::mpsc::{Receiver, RecvTimeoutError, Sender},
    time::{Duration, Instant, SystemTime},
};

use crate::Error;

const POLL: Duration = Duration::from_millis(100);
/// A file that keeps changing is read after this many polls all the same.
const MAX_UNSETTLED_POLLS: u32 = 5;
const MAX_RETRY_DELAY: Duration = Duration::from_secs(300);

pub(super) enum Order {
    Load(Sender<Result<(), Error>>),
    Stop,
}

pub(super) struct Watch {
    seen: Stamps,
    orders: Receiver<Order>,
}

/// By path. A file that is missing has `None`.
pub(super) type Stamps = BTreeMap<PathBuf, Option<Stamp>>;

/// What changes when a file is written or replaced.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Stamp {
    pub len: u64,
    pub modified: Option<SystemTime>,
    /// `cp -p` and `rsync` keep the time of modification.
    #[cfg(unix)]
    inode_and_change: (u64, i64, i64),
}

impl Stamp {
    pub fn of(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().map(Self::new)
    }

    /// The stamp of the link itself, and not of what it points at.
    pub fn of_link(path: &Path) -> Option<Self> {
        fs::symlink_metadata(path).ok().map(Self::new)
    }

    fn new(file: Metadata) -> Self {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;

        Self {
            len: file.len(),
            modified: file.modified().ok(),
            #[cfg(unix)]
            inode_and_change: (file.ino(), file.ctime(), file.ctime_nsec()),
        }
    }
}

/// Tells a folder from another that has taken its name.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct FolderId {
    /// With every link followed.
    pub path: PathBuf,
    #[cfg(unix)]
    inode: u64,
}

impl FolderId {
    pub fn of(folder: &Path) -> Option<Self> {
        let path = fs::canonicalize(folder).ok()?;
        Some(Self {
            #[cfg(unix)]
            inode: std::os::unix::fs::MetadataExt::ino(&fs::metadata(&path).ok()?),
            path,
        })
    }
}

impl Watch {
    /// What is `seen` must be from before the first load, so that no change falls between the two.
    pub fn new(seen: Stamps, orders: Receiver<Order>) -> Self {
        Self { seen, orders }
    }

    /// Calls `load` on each order, and when a file has changed and then held still for one poll.
    /// A failure may be the system's and not the file's, so it is retried, ever more rarely.
    pub fn run(mut self, stamps: impl Fn() -> Stamps, load: impl Fn() -> Result<(), Error>) {
        let (mut due, mut delay, mut unsettled) = (None, POLL, 0);
        loop {
            let order = match self.orders.recv_timeout(POLL) {
                Ok(Order::Load(reply)) => Some(reply),
                Ok(Order::Stop) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => None,
            };
            let stamp = stamps();
            let changed = stamp != self.seen;
            if changed {
                (self.seen, due, delay) = (stamp, Some(Instant::now()), POLL);
                unsettled += 1;
            }
            let is_due = due.is_some_and(|due| due <= Instant::now());
            if order.is_some() || is_due && (!changed || unsettled >= MAX_UNSETTLED_POLLS) {
                let outcome = load();
                delay = MAX_RETRY_DELAY.min(delay * 4);
                (due, unsettled) = (outcome.is_err().then(|| Instant::now() + delay), 0);
                _ = order.map(|reply| reply.send(outcome));
            }
        }
    }
}
