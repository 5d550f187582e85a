//! Accepting connections, and closing those that are slow.

use std::{
    convert::Infallible,
    io,
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{
    Router,
    extract::Request,
    http::{HeaderValue, header},
};
use hyper::{
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{Sleep, sleep, timeout},
};

use super::activity::{Activities, Activity};

const MAX_CONNECTIONS: usize = 8192;
const FEWEST_CONNECTIONS: usize = 16;
/// The files that the process keeps for itself: a new index, a list, a GPU's driver.
const SPARE_FILES: usize = 64;
/// How long a new connection waits for a slot, before another attempt to free one.
const RETRY: Duration = Duration::from_millis(20);
const BACKLOG: u32 = 4096;
/// Also the size of a connection's buffers.
const MAX_HEADER_BYTES: usize = 32 << 10;
/// An open connection gets this long for one more request after a stop. A proxy that sent one just
/// as the connection closed could not tell whether it is safe to send it again.
const LAST_CALL: Duration = Duration::from_millis(250);
const LINGER: Duration = Duration::from_millis(200);

/// Listens on the first address that works.
pub(super) fn bind(addresses: &[SocketAddr]) -> io::Result<TcpListener> {
    let listen = |address: SocketAddr| {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows this would let a second server take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    let mut failure = io::Error::other("the host has no address");
    for &address in addresses {
        match listen(address) {
            Ok(listener) => return Ok(listener),
            Err(error) => failure = io::Error::new(error.kind(), format!("{address}: {error}")),
        }
    }
    Err(failure)
}

/// The most connections that the limit on open files, and so many bytes of `memory`, allow.
pub(super) fn limit(memory: usize) -> usize {
    let mut most = MAX_CONNECTIONS.min(memory / (2 * MAX_HEADER_BYTES));
    #[cfg(unix)]
    if let Ok(Ok(files)) = rlimit::Resource::NOFILE.get_soft().map(usize::try_from) {
        most = most.min(files.saturating_sub(SPARE_FILES));
    }
    most.max(FEWEST_CONNECTIONS)
}

/// Serves connections until `stop` changes, then waits for their requests to be answered. Past
/// `limit`, a new one takes the place of one that is idle.
pub(super) async fn accept(
    listener: TcpListener,
    router: Router,
    limit: usize,
    patience: Duration,
    mut stop: watch::Receiver<bool>,
) {
    let (slots, mut activities) = (Arc::new(Semaphore::new(limit)), Activities::default());
    loop {
        let (stream, slot) = tokio::select! {
            next = next(&listener, &slots, &mut activities) => next,
            _ = stop.changed() => break,
        };
        let activity = activities.add();
        let connection = serve(stream, router.clone(), activity.clone(), patience, stop.clone());
        tokio::spawn(async move {
            tokio::select! {
                () = connection => {}
                () = activity.evicted.notified() => {}
            }
            drop(slot);
        });
    }
    drop(listener);
    _ = slots.acquire_many(limit as u32).await;
}

async fn next(
    listener: &TcpListener,
    slots: &Arc<Semaphore>,
    activities: &mut Activities,
) -> (TcpStream, OwnedSemaphorePermit) {
    let stream = loop {
        match listener.accept().await {
            Ok((stream, _)) => break stream,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Most often the rest of the process has used up its file descriptors.
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                activities.make_room();
                sleep(RETRY).await;
            }
        }
    };
    loop {
        if slots.available_permits() == 0 {
            activities.make_room();
        }
        if let Ok(Ok(slot)) = timeout(RETRY, slots.clone().acquire_owned()).await {
            return (stream, slot);
        }
    }
}

async fn serve(
    mut stream: TcpStream,
    router: Router,
    activity: Arc<Activity>,
    patience: Duration,
    mut stop: watch::Receiver<bool>,
) {
    _ = stream.set_nodelay(true);
    let outcome = {
        let io = TokioIo::new(TimedWrites { stream: &mut stream, patience, deadline: None });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(patience);
        http.max_header_size(MAX_HEADER_BYTES).max_buf_size(MAX_HEADER_BYTES);
        let (routes, stopping) = (TowerToHyperService::new(router), stop.clone());
        let service = service_fn(move |mut request: Request<Incoming>| {
            // A request counts as activity. It keeps the connection only once its body is here.
            drop(activity.busy());
            request.extensions_mut().insert(activity.clone());
            let (response, stop, activity) =
                (routes.call(request), stopping.clone(), activity.clone());
            async move {
                let mut response = response.await?;
                if *stop.borrow() || activity.gives_way() {
                    response
                        .headers_mut()
                        .insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                Ok::<_, Infallible>(response)
            }
        });
        let mut connection = pin!(http.serve_connection(io, service));
        let stopped = async {
            _ = stop.changed().await;
            sleep(LAST_CALL).await;
        };
        tokio::select! {
            // A request that has arrived is read before the stop is.
            biased;
            outcome = connection.as_mut() => outcome,
            () = stopped => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    if let Err(error) = outcome {
        tracing::debug!(%error, "connection closed");
    }
    _ = timeout(patience, linger(stream)).await;
}

/// Reads and discards what the client still sends. Closing a socket with unread bytes resets it,
/// and a client that is still sending a refused body would lose the response that says why.
async fn linger(mut stream: TcpStream) {
    _ = stream.shutdown().await;
    let mut discarded = vec![0; 16 << 10];
    while let Ok(Ok(1..)) = timeout(LINGER, stream.read(&mut discarded)).await {}
}

/// A stream that fails when a client takes too long over a response. Hyper has no such timeout.
struct TimedWrites<'a> {
    stream: &'a mut TcpStream,
    patience: Duration,
    /// Runs from the first write that has to wait until the flush, so a trickle does not reset it.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl AsyncRead for TimedWrites<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for TimedWrites<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut *self.stream).poll_write(context, bytes);
        if written.is_ready() {
            return written;
        }
        let patience = self.patience;
        let deadline = self.deadline.get_or_insert_with(|| Box::pin(sleep(patience)));
        ready!(deadline.as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.deadline = None;
        Pin::new(&mut *self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(context)
    }
}
