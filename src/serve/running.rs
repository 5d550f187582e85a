//! A server's threads, from start to stop.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
};

use tokio::runtime;

use super::{
    app::App,
    connections,
    error::{cannot_listen, cannot_run},
    live::Live,
    model_folder::ModelFiles,
    routes,
    server::Settings,
    waiting, worker,
};
use crate::{Error, ErrorKind, device::sizes::is_gpu, memory::MIB, retrieve::Retriever};

/// Extra blocking threads for item searches and reloads, which hold a thread for longer.
const SLOW_JOBS: usize = 12;

/// A server that is listening. Dropping it [stops](Self::stop) it. It stops listening by itself if
/// its GPU is lost, since only a new process can use the GPU again.
#[must_use = "the server stops when this is dropped"]
pub struct RunningServer {
    address: SocketAddr,
    app: Arc<App>,
    runtime: runtime::Handle,
    /// The thread that owns the runtime, and ends when the last connection has.
    network: Option<JoinHandle<()>>,
    threads: Vec<JoinHandle<()>>,
}

impl RunningServer {
    pub(super) fn start(
        retriever: Retriever,
        model_files: ModelFiles,
        settings: Settings,
        address: impl ToSocketAddrs,
    ) -> Result<Self, Error> {
        let has_gpu = is_gpu(retriever.device_index().device());
        let (live, watchers) = Live::open(retriever, model_files, &settings)?;
        let app = Arc::new(App::new(settings, live));
        tracing::info!(mib = app.memory.total / MIB, "the memory budget");
        let addresses = address.to_socket_addrs().map_err(cannot_listen)?.collect();
        let stopped = app.stop.subscribe();
        let (report, started) = mpsc::channel();

        // The runtime lives on its own thread, so that the caller may be inside another.
        let network = spawn("serve-listen", {
            let app = app.clone();
            move || match listen(addresses) {
                Ok((runtime, listener, address)) => {
                    _ = report.send(Ok((runtime.handle().clone(), address)));
                    let timeout = app.settings.client_timeout;
                    let limit = connections::limit(app.memory.connections);
                    let router = routes::router(app, address.ip().to_canonical().is_loopback());
                    runtime
                        .block_on(connections::accept(listener, router, limit, timeout, stopped));
                }
                Err(error) => _ = report.send(Err(error)),
            }
        })?;
        let lost = |error| cannot_run(io::Error::other(error));
        let (runtime, address) = started.recv().map_err(lost)??;

        let network = Some(network);
        let mut server = Self { address, app, runtime, network, threads: Vec::new() };
        // On a CPU, the model needs every core.
        if has_gpu {
            let arrivals = server.app.queue.arrivals();
            server.threads.push(spawn("serve-inputs", move || waiting::make_inputs(arrivals))?);
        }
        for _ in 0..server.app.settings.workers {
            let app = server.app.clone();
            server.threads.push(spawn("serve-model", move || worker::work(&app))?);
        }
        for watcher in watchers {
            let app = server.app.clone();
            server.threads.push(spawn("serve-watch", move || app.live.follow(watcher))?);
        }
        Ok(server)
    }

    /// The address that the server listens on, with the port that the system chose if it was given
    /// port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Reloads the index file, the blocked items and any new model, and waits until that is done.
    /// After an error, whatever could not be read stays as it was.
    pub fn reload(&self) -> Result<(), Error> {
        self.app.live.reload()
    }

    /// Stops listening, answers the requests under way within their timeout, and returns.
    pub fn stop(self) {}

    /// Serves until SIGTERM or Ctrl-C, then [stops](Self::stop). SIGHUP [reloads](Self::reload).
    /// The signal handlers stay installed for the life of the process. If the GPU is lost, this
    /// returns an error, so that the process can exit and be restarted.
    pub fn run_until_signal(self) -> Result<(), Error> {
        let (report, signalled) = mpsc::channel();
        let (app, address) = (self.app.clone(), self.address);
        self.runtime.spawn(async move { _ = report.send(until_signal(app, address).await) });
        let outcome = signalled.recv().unwrap_or_else(|error| Err(io::Error::other(error)));
        if let Some(cause) = self.app.device_lost.get() {
            let message =
                format!("the device is lost, and the server must be started again: {cause}");
            return Err(Error::new(ErrorKind::Device, message));
        }
        tracing::info!("stopping: answering the requests under way");
        outcome.map_err(cannot_run)
    }
}

impl Drop for RunningServer {
    fn drop(&mut self) {
        self.app.stop.send_replace(true);
        _ = self.network.take().map(JoinHandle::join);
        self.app.queue.close();
        self.app.live.close();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

impl std::fmt::Debug for RunningServer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RunningServer").field("address", &self.address).finish_non_exhaustive()
    }
}

fn spawn(name: &str, job: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    // As much stack as a main thread has, where the model was most likely tried.
    thread::Builder::new().name(name.into()).stack_size(8 << 20).spawn(job).map_err(cannot_run)
}

fn listen(
    addresses: Vec<SocketAddr>,
) -> Result<(runtime::Runtime, tokio::net::TcpListener, SocketAddr), Error> {
    // The model needs the cores more than the network does.
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let mut builder = runtime::Builder::new_multi_thread();
    builder.worker_threads(cores.div_ceil(4)).thread_name("serve-http").enable_all();
    // These parse large bodies and write large answers. Each has a stack and a heap of its own.
    builder.max_blocking_threads(cores + SLOW_JOBS);
    let runtime = builder.build().map_err(cannot_run)?;
    let listener = runtime.block_on(async { connections::bind(&addresses) });
    let listener = listener.map_err(cannot_listen)?;
    let address = listener.local_addr().map_err(cannot_listen)?;
    Ok((runtime, listener, address))
}

/// Logs the address only once the handlers are in place, so that a script may wait for that line.
#[cfg(unix)]
async fn until_signal(app: Arc<App>, address: SocketAddr) -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    tracing::info!("listening on http://{address}");
    loop {
        tokio::select! {
            _ = terminate.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
            _ = hangup.recv() => {
                tracing::info!("SIGHUP: reading the files again");
                let app = app.clone();
                // The watchers log a failure.
                tokio::task::spawn_blocking(move || _ = app.live.reload());
            }
        }
    }
}

#[cfg(not(unix))]
async fn until_signal(_: Arc<App>, address: SocketAddr) -> io::Result<()> {
    tracing::info!("listening on http://{address}");
    tokio::signal::ctrl_c().await
}
