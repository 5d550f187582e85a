//! A server's settings.

use std::{
    net::ToSocketAddrs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use super::{
    RunningServer,
    auth::Token,
    model_folder::{ModelFiles, ModelFolder},
};
use crate::{
    Error, ErrorKind, ExactSearch, Index, ModelError,
    retrieve::{Ceilings, DEFAULT_TOP_K, MAX_QUERY_BEAM, Retriever},
};

/// A builder for an HTTP server. See [the module](super) for an example.
#[derive(Debug)]
#[must_use]
pub struct Server {
    retriever: Retriever,
    model_files: ModelFiles,
    settings: Settings,
}

#[derive(Debug)]
pub(super) struct Settings {
    pub name: String,
    pub index_file: Option<PathBuf>,
    pub model: Option<ModelFolder>,
    pub token: Option<Token>,
    pub admin_token: Option<Token>,
    pub queue: usize,
    pub batch: usize,
    pub workers: usize,
    pub max_body_bytes: usize,
    pub client_timeout: Duration,
    pub timeout: Duration,
    pub ceilings: Ceilings,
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

    /// Creates a server with the default settings, no token and no live updates.
    pub fn new(retriever: Retriever) -> Self {
        let settings = Settings {
            name: Self::DEFAULT_NAME.into(),
            index_file: None,
            model: None,
            token: None,
            admin_token: None,
            queue: Self::DEFAULT_QUEUE,
            batch: Self::DEFAULT_BATCH,
            workers: Self::DEFAULT_WORKERS,
            max_body_bytes: Self::DEFAULT_MAX_BODY_BYTES,
            client_timeout: Self::DEFAULT_CLIENT_TIMEOUT,
            timeout: Self::DEFAULT_TIMEOUT,
            ceilings: Ceilings { beam: MAX_QUERY_BEAM, budget: ExactSearch::MAX_BUDGET },
            max_hits: Self::DEFAULT_MAX_HITS,
            hosts: Vec::new(),
        };
        Self { retriever, model_files: ModelFiles::default(), settings }
    }

    /// Creates a server that watches the folder `model`, and loads each new model there together
    /// with its index.
    ///
    /// `open` is called at once without an index. For each new model it is called again, with the
    /// index in the server's [`index_file`](Self::index_file), which by default is the folder's
    /// own. The first retriever's search, budgets and blocked items apply to all later models.
    ///
    /// ```no_run
    /// use burn_static::{Backend, retrieve::Retriever, serve::Server};
    ///
    /// let device = Backend::default().device()?;
    /// let server = Server::open("current", move |model, index| Retriever::open(model, index, &device))?;
    /// server.start("127.0.0.1:8080")?.run_until_signal()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open<E: Into<ModelError>>(
        model: impl Into<PathBuf>,
        open: impl Fn(&Path, Option<&Index>) -> Result<Retriever, E> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let model = model.into();
        let index_file = Retriever::index_path(&model);
        let folder = ModelFolder::new(
            model,
            Arc::new(move |path, index| open(path, index).map_err(E::into)),
        );
        let (retriever, model_files) = folder.open_first()?;
        let mut server = Self::new(retriever).index_file(index_file);
        (server.model_files, server.settings.model) = (model_files, Some(folder));
        Ok(server)
    }

    /// Sets the model's name in `/v2/models/NAME`: ASCII letters, digits, `-`, `_` and `.`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// Serves the index in this file, and reloads it whenever the file is replaced. The items
    /// listed in the file of the same name plus `.blocked` are blocked, as are the items of
    /// [`Retriever::with_blocked`].
    pub fn index_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.index_file = Some(path.into());
        self
    }

    /// Requires `Authorization: Bearer TOKEN` for queries and metrics.
    pub fn token(mut self, token: impl AsRef<str>) -> Self {
        self.settings.token = Some(Token::new(token.as_ref()));
        self
    }

    /// Turns the admin routes on, for requests with this token. The token is accepted on the other
    /// routes too, and must differ from their [`token`](Self::token).
    pub fn admin_token(mut self, token: impl AsRef<str>) -> Self {
        self.settings.admin_token = Some(Token::new(token.as_ref()));
        self
    }

    /// Sets the most queries that may wait for the model, which is also the most in one request.
    pub fn queue(mut self, queries: usize) -> Self {
        self.settings.queue = queries;
        self
    }

    /// Sets the most queries that a worker takes from the queue at once.
    pub fn batch(mut self, queries: usize) -> Self {
        self.settings.batch = queries;
        self
    }

    /// Sets the number of batches that run at the same time.
    pub fn workers(mut self, workers: usize) -> Self {
        self.settings.workers = workers;
        self
    }

    /// Sets the largest body of a request, in bytes.
    pub fn max_body_bytes(mut self, bytes: usize) -> Self {
        self.settings.max_body_bytes = bytes;
        self
    }

    /// Sets how long a client may take to send its headers, to send its body, or to read a
    /// response. An idle connection is closed after this time too.
    pub fn client_timeout(mut self, timeout: Duration) -> Self {
        self.settings.client_timeout = timeout;
        self
    }

    /// Sets how long a query may wait and run. An exact search then returns what it has, and any
    /// other query fails. A query's own `timeout_ms` can only shorten this.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// Sets the most that a query may ask for as `beam`, `widths` or `top_k`, from 10 to 1,024.
    pub fn max_beam(mut self, beam: usize) -> Self {
        self.settings.ceilings.beam = beam;
        self
    }

    /// Sets the most that a query may ask for as `budget`. A higher default budget is lowered to
    /// this.
    pub fn max_budget(mut self, rows: usize) -> Self {
        self.settings.ceilings.budget = rows;
        self
    }

    /// Sets the most hits that one request may ask for: its queries times their largest `top_k`.
    pub fn max_hits(mut self, hits: usize) -> Self {
        self.settings.max_hits = hits;
        self
    }

    /// Also accepts requests with this `Host`. A server on loopback without a token otherwise
    /// answers only to `localhost` and to loopback addresses.
    pub fn allow_host(mut self, name: impl Into<String>) -> Self {
        self.settings.hosts.push(name.into());
        self
    }

    /// Loads the files, [warms up](Retriever::warm_up), listens on `address` and returns. The
    /// server runs on threads of its own.
    pub fn start(self, address: impl ToSocketAddrs) -> Result<RunningServer, Error> {
        self.settings.check()?;
        let retriever = self.retriever.with_ceilings(self.settings.ceilings);
        RunningServer::start(retriever, self.model_files, self.settings, address)
    }
}

impl Settings {
    fn check(&self) -> Result<(), Error> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let name = self.name.starts_with(char::is_alphanumeric) && self.name.bytes().all(is_plain);
        let fits = |token: &Option<Token>| token.as_ref().is_none_or(Token::fits_a_header);
        let visible = "one or more visible ASCII characters, without spaces";
        let differ = self.token.is_none() || self.token != self.admin_token;
        let timeouts = Duration::from_millis(1)..=Duration::from_secs(86_400);
        let rules = [
            ("the name", name, "an ASCII letter or digit, then any of those, `-`, `_` or `.`"),
            ("the token", fits(&self.token), visible),
            ("the admin token", fits(&self.admin_token), visible),
            ("the admin token", differ, "another than the token for queries"),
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
                (DEFAULT_TOP_K..=MAX_QUERY_BEAM).contains(&self.ceilings.beam),
                "from 10 to 1024",
            ),
            (
                "the largest budget",
                (1..=ExactSearch::MAX_BUDGET).contains(&self.ceilings.budget),
                "from 1 to 65536",
            ),
            ("the limit on hits", self.max_hits >= DEFAULT_TOP_K, "at least 10"),
        ];
        match rules.into_iter().find(|(_, holds, _)| !holds) {
            Some((setting, _, expected)) => {
                Err(Error::new(ErrorKind::Setting, format!("{setting} must be {expected}")))
            }
            None => Ok(()),
        }
    }
}
