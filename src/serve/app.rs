//! The server's shared state.

use std::sync::{Arc, OnceLock};

use tokio::sync::{Semaphore, watch};

use super::{live::Live, metrics::Metrics, queue::Queue, server::Settings, worker::Running};
use crate::memory::Budget;

/// A search of the items reads them in order, so few run at once.
const MAX_ITEM_SEARCHES: usize = 8;

/// What the routes and the server's threads share.
pub(super) struct App {
    pub settings: Settings,
    pub live: Live,
    pub queue: Queue,
    pub metrics: Metrics,
    pub running: Running,
    pub memory: Budget,
    /// Set once the server is to stop listening.
    pub stop: watch::Sender<bool>,
    pub item_searches: Arc<Semaphore>,
    /// Why the device can never work again, once that is so.
    pub device_lost: OnceLock<String>,
}

impl App {
    pub fn new(settings: Settings, live: Live) -> Self {
        Self {
            queue: Queue::new(settings.queue, settings.batch),
            metrics: Metrics::new(),
            running: Running::default(),
            memory: live.current().retriever.memory().clone(),
            stop: watch::Sender::new(false),
            item_searches: Arc::new(Semaphore::new(MAX_ITEM_SEARCHES)),
            device_lost: OnceLock::new(),
            settings,
            live,
        }
    }
}
