//! Which connection to close when there is no room for another.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::sync::Notify;

use crate::lock::lock;

/// A client that has been silent for less is most likely about to send its next request.
const SHORTEST_IDLE: Duration = Duration::from_millis(250);

/// What one connection is doing.
pub(super) struct Activity {
    /// When the server began to wait for the client. `None` while the server is working.
    idle_since: Mutex<Option<Instant>>,
    pub evicted: Notify,
    /// Set while a new connection waits, and none is idle. All connections share it.
    is_wanted: Arc<AtomicBool>,
}

/// While this lives, the server works on a whole request of the connection.
pub(super) struct Busy(Arc<Activity>);

impl Activity {
    /// Whether this connection should end with its response, for a new one.
    pub fn gives_way(&self) -> bool {
        self.is_wanted.swap(false, Ordering::Relaxed)
    }

    pub fn busy(self: &Arc<Self>) -> Busy {
        *lock(&self.idle_since) = None;
        Busy(self.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        *lock(&self.0.idle_since) = Some(Instant::now());
    }
}

/// The open connections.
#[derive(Default)]
pub(super) struct Activities {
    open: Vec<Arc<Activity>>,
    is_room_wanted: Arc<AtomicBool>,
}

impl Activities {
    pub fn add(&mut self) -> Arc<Activity> {
        if self.open.len() == self.open.capacity() {
            self.forget_closed();
        }
        let activity = Arc::new(Activity {
            idle_since: Mutex::new(Some(Instant::now())),
            evicted: Notify::new(),
            is_wanted: self.is_room_wanted.clone(),
        });
        self.open.push(activity.clone());
        activity
    }

    /// Closes the connection whose client has kept the server waiting for longest, or else the next
    /// one that gets a response.
    pub fn make_room(&mut self) {
        self.forget_closed();
        let since = |(at, it): (usize, &Arc<Activity>)| Some(((*lock(&it.idle_since))?, at));
        match self.open.iter().enumerate().filter_map(since).min() {
            Some((since, at)) if since.elapsed() >= SHORTEST_IDLE => {
                self.open.swap_remove(at).evicted.notify_one();
            }
            _ => self.is_room_wanted.store(true, Ordering::Relaxed),
        }
    }

    fn forget_closed(&mut self) {
        self.open.retain(|activity| Arc::strong_count(activity) > 1);
    }
}
