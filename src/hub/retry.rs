//! Trying again after a failure that may pass.

use std::{fmt, io, path::Path, thread, time::Duration};

const ATTEMPTS: u32 = 5;
/// The pause before the first retry. It doubles after each failure.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// If a server asks for a longer wait than this, the request fails at once.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// Why a request or a download failed.
#[derive(Debug)]
pub(super) enum Failure {
    /// No answer came, the server is busy, or a transfer broke off. It may have said how long to
    /// wait.
    Transient { cause: String, pause: Option<Duration> },
    /// Another attempt would fail in the same way.
    Fatal(String),
}

impl Failure {
    pub fn transient(cause: String) -> Self {
        Self::Transient { cause, pause: None }
    }

    /// For `map_err`, on a file of the cache.
    pub fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::Fatal(format!("cannot write {}: {error}", path.display()))
    }
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self::Fatal(cause)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Transient { cause, .. } | Self::Fatal(cause)) = self;
        f.write_str(cause)
    }
}

/// Counts the failures in a row.
#[derive(Default)]
pub(super) struct Retries {
    failures: u32,
}

impl Retries {
    /// Waits for the next attempt, or gives `failure` back if there is to be none.
    pub fn wait(&mut self, failure: Failure) -> Result<(), Failure> {
        let mut pause = FIRST_PAUSE * 2_u32.pow(self.failures);
        self.failures += 1;
        if self.failures == ATTEMPTS || matches!(failure, Failure::Fatal(_)) {
            return Err(failure);
        }
        if let Failure::Transient { cause, pause: Some(asked) } = failure {
            let message = format!("{cause}, and asks for a wait of {} s", asked.as_secs());
            if asked > LONGEST_PAUSE {
                return Err(format!("{message}; the limit is {} s", LONGEST_PAUSE.as_secs()).into());
            }
            tracing::warn!("{message}");
            pause = pause.max(asked);
        }
        thread::sleep(pause);
        Ok(())
    }
}
