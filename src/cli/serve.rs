//! `burn-static serve`

use std::{
    env::{self, VarError},
    time::Duration,
};

#[cfg(feature = "train")]
use anyhow::Context;
use anyhow::bail;
use burn_static::{ExactSearch, retrieve::MAX_QUERY_BEAM, serve::Server};

use super::{flags::with, retriever::ModelArgs};

const TOKEN_VARIABLE: &str = "BURN_STATIC_TOKEN";
const ADMIN_TOKEN_VARIABLE: &str = "BURN_STATIC_ADMIN_TOKEN";

/// Answer queries over HTTP, and load a new model or index whenever its files are replaced
#[derive(clap::Args)]
#[command(after_help = "Environment:
  BURN_STATIC_TOKEN        Require this bearer token for queries and metrics
  BURN_STATIC_ADMIN_TOKEN  Turn the admin routes on, for this other token
  RUST_LOG                 What to log; `burn_static=debug` adds a line for each request")]
pub struct Args {
    #[command(flatten)]
    model: ModelArgs,
    #[command(flatten)]
    address: Address,
    /// The model's name in /v2/models/NAME
    #[arg(long, default_value = Server::DEFAULT_NAME)]
    name: String,
    /// The most queries that wait for the model; more get a 429
    #[arg(long, value_name = "N", default_value_t = Server::DEFAULT_QUEUE)]
    queue: usize,
    /// The most queries that a worker takes at once
    #[arg(long, value_name = "N", default_value_t = Server::DEFAULT_BATCH)]
    batch: usize,
    /// The number of batches that run at the same time
    #[arg(long, value_name = "N", default_value_t = Server::DEFAULT_WORKERS)]
    workers: usize,
    /// The largest body of a request, in bytes
    #[arg(long, value_name = "N", default_value_t = Server::DEFAULT_MAX_BODY_BYTES)]
    max_body_bytes: usize,
    /// How long a client may idle, or take to send a request or read a response
    #[arg(long, value_name = "SECONDS", default_value_t = Server::DEFAULT_CLIENT_TIMEOUT.as_secs())]
    client_timeout: u64,
    /// How long a query may wait and run; an exact search then returns what it has
    #[arg(long, value_name = "SECONDS", default_value_t = Server::DEFAULT_TIMEOUT.as_secs())]
    timeout: u64,
    /// The most that a query may ask for as `beam`, `widths` or `top_k`
    #[arg(long, value_name = "N", default_value_t = MAX_QUERY_BEAM)]
    max_beam: usize,
    /// The most that a query may ask for as `budget`
    #[arg(long, value_name = "ROWS", default_value_t = ExactSearch::MAX_BUDGET)]
    max_budget: usize,
    /// The most hits that one request may ask for: its queries times their largest `top_k`
    #[arg(long, value_name = "N", default_value_t = Server::DEFAULT_MAX_HITS)]
    max_hits: usize,
    /// Also accept this name as a request's Host, on loopback without a token; may be repeated
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
}

#[derive(clap::Args)]
struct Address {
    /// The address to listen on; 0.0.0.0 lets other machines in
    #[arg(long, default_value = "127.0.0.1")]
    host: String,
    /// The port to listen on; 0 takes a free one
    #[arg(long, default_value_t = 8080)]
    port: u16,
}

// `demo --serve`
#[cfg(feature = "train")]
#[derive(clap::Args)]
#[command(mut_group("Address", |address| address.requires("serve")))]
pub struct Afterwards {
    /// Serve the model afterwards, with a page to try it in a browser
    #[arg(long)]
    pub serve: bool,
    #[command(flatten)]
    address: Address,
}

#[cfg(feature = "train")]
impl Afterwards {
    /// Finds a port that is taken before minutes of training, and not after them.
    pub fn check(&self) -> anyhow::Result<()> {
        let Address { host, port } = &self.address;
        if self.serve {
            std::net::TcpListener::bind((host.as_str(), *port))
                .with_context(|| format!("cannot listen on {host}:{port}"))?;
        }
        Ok(())
    }

    pub fn run(
        &self,
        folder: &std::path::Path,
        device: burn::tensor::Device,
    ) -> anyhow::Result<()> {
        if !self.serve {
            return Ok(());
        }
        println!("\nOpen the address below in a browser. Ctrl-C stops the server.");
        self.address.serve(Server::open(folder, move |folder, index| {
            burn_static::retrieve::Retriever::open(folder, index, &device)
        })?)
    }
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let (folder, index_file, model) = (self.model.name(), self.model.index_file(), self.model);
        let open =
            move |_: &_, index: Option<&_>| model.open(index).map_err(|it| format!("{it:#}"));
        let server = Server::open(folder, open)?
            .index_file(index_file)
            .name(self.name)
            .queue(self.queue)
            .batch(self.batch)
            .workers(self.workers)
            .max_body_bytes(self.max_body_bytes)
            .client_timeout(Duration::from_secs(self.client_timeout))
            .timeout(Duration::from_secs(self.timeout))
            .max_beam(self.max_beam)
            .max_budget(self.max_budget)
            .max_hits(self.max_hits);
        self.address.serve(self.allow_host.into_iter().fold(server, Server::allow_host))
    }
}

impl Address {
    /// Runs `server` until a signal ends it, with the tokens of the environment.
    fn serve(&self, server: Server) -> anyhow::Result<()> {
        let token = token_in(TOKEN_VARIABLE)?;
        let is_open = token.is_none();
        let server = with(server, token, Server::token);
        let server = with(server, token_in(ADMIN_TOKEN_VARIABLE)?, Server::admin_token);
        let server = server.start((self.host.as_str(), self.port))?;
        if is_open && !server.address().ip().is_loopback() {
            tracing::warn!("{TOKEN_VARIABLE} is not set: whoever reaches this port may query it");
        }
        Ok(server.run_until_signal()?)
    }
}

fn token_in(variable: &str) -> anyhow::Result<Option<String>> {
    match env::var(variable) {
        Ok(token) => Ok(Some(token.trim().into())),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => bail!("{variable} is not text"),
    }
}
