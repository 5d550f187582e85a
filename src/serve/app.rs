//! The server's shared state.

use std::sync::{Arc, OnceLock};

use tokio::sync::Semaphore;

use super::{live::Live, metrics::Metrics, queue::Queue, server::Settings};

/// A search of the items reads them in order, so few run at once.
const MAX_ITEM_SEARCHES: usize = 8;
/// All requests together hold at most this many bodies of the largest size.
const BUDGET_IN_BODIES: usize = 64;

/// What the routes and the server's threads share.
pub(super) struct App {
    pub settings: Settings,
    pub live: Live,
    pub queue: Queue,
    pub metrics: Metrics,
    pub body_budget: Arc<Semaphore>,
    pub item_searches: Arc<Semaphore>,
    /// Why the device can never work again, once that is so.
    pub device_lost: OnceLock<String>,
}

impl App {
    pub fn new(settings: Settings, live: Live) -> Self {
        let body_bytes = settings.max_body_bytes.max(1 << 20).saturating_mul(BUDGET_IN_BODIES);
        Self {
            queue: Queue::new(settings.queue),
            metrics: Metrics::new(),
            body_budget: Arc::new(Semaphore::new(body_bytes.min(Semaphore::MAX_PERMITS))),
            item_searches: Arc::new(Semaphore::new(MAX_ITEM_SEARCHES)),
            device_lost: OnceLock::new(),
            settings,
            live,
        }
    }
}
