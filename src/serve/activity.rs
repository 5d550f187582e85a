//! Which connection to close when there is no room for another.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::sync::Notify;

use crate::lock::lock;

/// A client that has been silent for less is most likely about to send its next request.
const SHORTEST_IDLE: Duration = Duration::from_millis(250);

/// What one connection is doing.
pub(super) struct Activity {
    /// Since when it has been the client's turn. `None` while it is the server's.
    idle_since: Mutex<Option<Instant>>,
    pub evicted: Notify,
}

/// While this lives, the server works on a whole request of the connection.
pub(super) struct Busy(Arc<Activity>);

impl Activity {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { idle_since: Mutex::new(Some(Instant::now())), evicted: Notify::new() })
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
pub(super) struct Activities(Vec<Arc<Activity>>);

impl Activities {
    pub fn add(&mut self) -> Arc<Activity> {
        if self.0.len() == self.0.capacity() {
            self.forget_closed();
        }
        self.0.push(Activity::new());
        self.0[self.0.len() - 1].clone()
    }

    /// Closes the connection whose client has kept the server waiting for longest, if one has.
    pub fn evict_idlest(&mut self) {
        self.forget_closed();
        let since = |(at, it): (usize, &Arc<Activity>)| Some(((*lock(&it.idle_since))?, at));
        if let Some((since, at)) = self.0.iter().enumerate().filter_map(since).min()
            && since.elapsed() >= SHORTEST_IDLE
        {
            self.0.swap_remove(at).evicted.notify_one();
        }
    }

    fn forget_closed(&mut self) {
        self.0.retain(|activity| Arc::strong_count(activity) > 1);
    }
}
