//! A server's settings.

use std::{net::ToSocketAddrs, path::PathBuf, time::Duration};

use super::{RunningServer, ServeError, auth::Token};
use crate::{
    ExactSearch,
    retrieve::{Caps, DEFAULT_TOP_K, MAX_QUERY_BEAM, Retriever},
};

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
    pub timeout: Duration,
    pub caps: Caps,
    pub max_hits: usize,
    pub hosts: Vec<String>,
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
    /// The default of [`timeout`](Self::timeout).
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
    /// The default of [`max_hits`](Self::max_hits).
    pub const DEFAULT_MAX_HITS: usize = 10_000;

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
            timeout: Self::DEFAULT_TIMEOUT,
            caps: Caps { beam: MAX_QUERY_BEAM, budget: ExactSearch::MAX_BUDGET },
            max_hits: Self::DEFAULT_MAX_HITS,
            hosts: Vec::new(),
        };
        Self { retriever, settings }
    }

    /// The model's name in `/v2/models/NAME`: ASCII letters, digits, `-`, `_` and `.`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// Serves the index in this file, now and whenever it is replaced. The items that are listed beside
    /// it, under the same name plus `.blocked`, are blocked, as are those of [`Retriever::with_blocked`].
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

    /// How long a query may wait and run. An exact search then returns what it has, and any other query
    /// fails. A query's own `timeout_ms` can only shorten this.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// The most that a query may ask for as `beam`, `widths` or `top_k`, from 10 to 1,000.
    pub fn max_beam(mut self, beam: usize) -> Self {
        self.settings.caps.beam = beam;
        self
    }

    /// The most that a query may ask for as `budget`. A default that is higher is lowered to this.
    pub fn max_budget(mut self, rows: usize) -> Self {
        self.settings.caps.budget = rows;
        self
    }

    /// The most hits that one request may ask for: its queries times their largest `top_k`.
    pub fn max_hits(mut self, hits: usize) -> Self {
        self.settings.max_hits = hits;
        self
    }

    /// Lets requests have this `Host` too. A server on loopback without a token otherwise answers only
    /// to `localhost` and to loopback addresses.
    pub fn allow_host(mut self, name: impl Into<String>) -> Self {
        self.settings.hosts.push(name.into());
        self
    }

    /// Loads the files, [warms up](Retriever::warm_up), listens on `address` and returns. The server
    /// runs on threads of its own.
    pub fn start(self, address: impl ToSocketAddrs) -> Result<RunningServer, ServeError> {
        self.settings.check()?;
        RunningServer::start(self.retriever.with_caps(self.settings.caps), self.settings, address)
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
            ("the timeout", timeouts.contains(&self.timeout), "from 1 ms to a day"),
            (
                "the largest beam",
                (DEFAULT_TOP_K..=MAX_QUERY_BEAM).contains(&self.caps.beam),
                "from 10 to 1000",
            ),
            (
                "the largest budget",
                (1..=ExactSearch::MAX_BUDGET).contains(&self.caps.budget),
                "from 1 to 65536",
            ),
            ("the limit on hits", self.max_hits >= DEFAULT_TOP_K, "at least 10"),
        ];
        match rules.into_iter().find(|(_, holds, _)| !holds) {
            Some((setting, _, expected)) => Err(ServeError::Setting { setting, expected }),
            None => Ok(()),
        }
    }
}
