//! A server's settings.

use std::{net::ToSocketAddrs, path::PathBuf, time::Duration};

use super::{RunningServer, ServeError, auth::Token};
use crate::retrieve::Retriever;

/// A server that has not started. See [the module](super) for an example.
#[derive(Debug)]
#[must_use]
pub struct Server {
    retriever: Retriever,
    settings: Settings,
}

#[derive(Debug)]
pub(super) struct Settings {
    pub name: String,
    pub index_file: Option<PathBuf>,
    pub token: Option<Token>,
    pub queue: usize,
    pub batch: usize,
    pub workers: usize,
    pub max_body_bytes: usize,
    pub client_timeout: Duration,
}

impl Server {
    /// The default of [`name`](Self::name).
    pub const DEFAULT_NAME: &str = "retriever";
    /// The default of [`queue`](Self::queue).
    pub const DEFAULT_QUEUE: usize = 256;
    /// The default of [`batch`](Self::batch).
    pub const DEFAULT_BATCH: usize = 64;
    /// The default of [`workers`](Self::workers).
    pub const DEFAULT_WORKERS: usize = 1;
    /// The default of [`max_body_bytes`](Self::max_body_bytes).
    pub const DEFAULT_MAX_BODY_BYTES: usize = 1 << 20;
    /// The default of [`client_timeout`](Self::client_timeout).
    pub const DEFAULT_CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

    /// A server with the default settings, no token and no live updates.
    pub fn new(retriever: Retriever) -> Self {
        let settings = Settings {
            name: Self::DEFAULT_NAME.into(),
            index_file: None,
            token: None,
            queue: Self::DEFAULT_QUEUE,
            batch: Self::DEFAULT_BATCH,
            workers: Self::DEFAULT_WORKERS,
            max_body_bytes: Self::DEFAULT_MAX_BODY_BYTES,
            client_timeout: Self::DEFAULT_CLIENT_TIMEOUT,
        };
        Self { retriever, settings }
    }

    /// The model's name in `/v2/models/NAME`: ASCII letters, digits, `-`, `_` and `.`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// Serves the index in this file, now and whenever it is replaced. The blocked items are then
    /// those listed beside it, under the same name plus `.blocked`, in place of the retriever's.
    pub fn index_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.index_file = Some(path.into());
        self
    }

    /// Requires `Authorization: Bearer TOKEN`, and turns the admin routes on.
    pub fn token(mut self, token: impl AsRef<str>) -> Self {
        self.settings.token = Some(Token::new(token.as_ref()));
        self
    }

    /// The most queries that wait for the model, and so the most in one request.
    pub fn queue(mut self, queries: usize) -> Self {
        self.settings.queue = queries;
        self
    }

    /// The most queries that a worker takes from the queue at once.
    pub fn batch(mut self, queries: usize) -> Self {
        self.settings.batch = queries;
        self
    }

    /// The number of batches that run at the same time.
    pub fn workers(mut self, workers: usize) -> Self {
        self.settings.workers = workers;
        self
    }

    /// The largest body of a request.
    pub fn max_body_bytes(mut self, bytes: usize) -> Self {
        self.settings.max_body_bytes = bytes;
        self
    }

    /// How long a client may take to send its headers, to send its body, or to read a response.
    /// An idle connection is closed after this time too.
    pub fn client_timeout(mut self, timeout: Duration) -> Self {
        self.settings.client_timeout = timeout;
        self
    }

    /// Loads the files, [warms up](Retriever::warm_up), listens on `address` and returns. The server
    /// runs on threads of its own.
    pub fn start(self, address: impl ToSocketAddrs) -> Result<RunningServer, ServeError> {
        self.settings.check()?;
        RunningServer::start(self.retriever, self.settings, address)
    }
}

impl Settings {
    fn check(&self) -> Result<(), ServeError> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let name = self.name.starts_with(char::is_alphanumeric) && self.name.bytes().all(is_plain);
        let token = self.token.as_ref().is_none_or(Token::fits_a_header);
        let timeouts = Duration::from_millis(1)..=Duration::from_secs(86_400);
        let rules = [
            ("the name", name, "an ASCII letter or digit, then any of those, `-`, `_` or `.`"),
            ("the token", token, "one or more visible ASCII characters, without spaces"),
            ("the queue", (1..=1 << 20).contains(&self.queue), "from 1 to 1048576 queries"),
            ("the batch", self.batch > 0, "at least 1 query"),
            ("the number of workers", (1..=1024).contains(&self.workers), "from 1 to 1024"),
            (
                "the body limit",
                (1..=1 << 30).contains(&self.max_body_bytes),
                "from 1 byte to 1 GiB",
            ),
            ("the client timeout", timeouts.contains(&self.client_timeout), "from 1 ms to a day"),
        ];
        match rules.into_iter().find(|(_, holds, _)| !holds) {
            Some((setting, _, expected)) => Err(ServeError::Setting { setting, expected }),
            None => Ok(()),
        }
    }
}
