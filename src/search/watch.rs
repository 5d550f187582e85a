//! How a search learns that it should stop, and lets other work pass.

use std::{fmt, sync::Arc};

/// Whoever waits for one query.
pub(crate) trait Watcher: fmt::Debug + Send + Sync {
    /// Whether the query's time is up, or nobody wants its answer. Once true, it stays true.
    fn is_over(&self) -> bool;

    /// Called where the search holds no lock, so it may run other searches of the same model.
    fn pause(&self) {}
}

/// Every query of the search is over.
#[derive(Debug, thiserror::Error)]
#[error("the search was stopped")]
pub(crate) struct Stopped;

/// The watchers of a search's queries. It is empty if a query has none, and so is never over.
#[derive(Debug, Default)]
pub(crate) struct Watchers(Vec<Arc<dyn Watcher>>);

impl Watchers {
    pub(super) fn new(each: impl Iterator<Item = Option<Arc<dyn Watcher>>>) -> Self {
        Self(each.collect::<Option<_>>().unwrap_or_default())
    }

    pub fn are_over(&self) -> bool {
        !self.0.is_empty() && self.0.iter().all(|watcher| watcher.is_over())
    }

    /// Lets other work pass, and says whether to go on.
    pub fn pause(&self) -> Result<(), Stopped> {
        if let Some(first) = self.0.first().filter(|_| !self.are_over()) {
            first.pause();
        }
        if self.are_over() { Err(Stopped) } else { Ok(()) }
    }
}
