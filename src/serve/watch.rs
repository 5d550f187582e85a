//! Noticing that a file has changed. Polling also works on network volumes and through swapped
//! links, where the system's notifications do not.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::mpsc::{Receiver, RecvTimeoutError, Sender},
    time::{Duration, Instant, SystemTime},
};

use super::ServeError;

const POLL: Duration = Duration::from_millis(100);
/// A file that keeps changing is read after this many polls all the same.
const MAX_UNSETTLED_POLLS: u32 = 5;
const MAX_RETRY_DELAY: Duration = Duration::from_secs(300);

pub(super) enum Order {
    Load(Sender<Result<(), ServeError>>),
    Stop,
}

pub(super) struct Watch {
    paths: Vec<PathBuf>,
    seen: Vec<Option<Stamp>>,
    orders: Receiver<Order>,
}

/// What changes when a file is written or replaced.
#[derive(PartialEq)]
struct Stamp {
    len: u64,
    modified: Option<SystemTime>,
    /// `cp -p` and `rsync` keep the time of modification.
    #[cfg(unix)]
    inode_and_change: (u64, i64, i64),
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;

        fs::metadata(path).ok().map(|file| Self {
            len: file.len(),
            modified: file.modified().ok(),
            #[cfg(unix)]
            inode_and_change: (file.ino(), file.ctime(), file.ctime_nsec()),
        })
    }
}

fn stamps(paths: &[PathBuf]) -> Vec<Option<Stamp>> {
    paths.iter().map(|path| Stamp::of(path)).collect()
}

impl Watch {
    /// Call this before the first load, so that no change falls between the two.
    pub fn new(paths: Vec<PathBuf>, orders: Receiver<Order>) -> Self {
        Self { seen: stamps(&paths), paths, orders }
    }

    /// Calls `load` on each order, and when a file has changed and then held still for one poll.
    /// A failure may be the system's and not the file's, so it is retried, ever more rarely.
    pub fn run(mut self, load: impl Fn() -> Result<(), ServeError>) {
        let (mut due, mut delay, mut unsettled) = (None, POLL, 0);
        loop {
            let order = match self.orders.recv_timeout(POLL) {
                Ok(Order::Load(reply)) => Some(reply),
                Ok(Order::Stop) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => None,
            };
            let stamp = stamps(&self.paths);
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
