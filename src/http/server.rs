//! Accepts connections on TCP and Unix sockets, and serves HTTP on each.

use super::backpressure::WriteTimeout;
use super::connection::{Connections, Peer};
use super::observe;
use crate::layers::UnsentReplies;
use crate::services::CurrentSnapshot;
use anyhow::Result;
use axum::Router;
use axum::body::Body;
use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use nix::sys::socket::{setsockopt, sockopt};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Also how long an idle connection is kept, and a TLS handshake may take.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// The pause after `accept` fails, as it does when descriptors run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// A connection this new is not closed by a stop, since its first request is probably on the way.
const FIRST_REQUEST: Duration = Duration::from_millis(500);
/// The largest head that a request may have, and the size of the pieces in which its body is read.
const BUFFER_BYTES: usize = 64 * 1024;
/// How long a TCP connection is silent before the kernel begins to probe it.
const KEEP_ALIVE_SECONDS: u32 = 60;
const LINGER: Duration = Duration::from_secs(5);
const LINGER_BYTES: u64 = 256 << 20;

#[derive(Clone)]
pub struct Server {
    snapshot: Arc<CurrentSnapshot>,
    unsent: Arc<UnsentReplies>,
    router: Router,
    connections: Arc<Connections>,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

pub struct Listener {
    socket: Socket,
    /// The index of its `[[listener]]`, if it is one of those. They ask for no key.
    keyless: Option<usize>,
}

impl Listener {
    pub fn new(socket: OwnedFd, keyless: Option<usize>, tls: bool) -> io::Result<Self> {
        Ok(Self { socket: Socket::adopt(socket, tls)?, keyless })
    }

    /// Where any tenant can reach this daemon. `None` for a Unix socket, or a listener that belongs to one tenant.
    pub fn public_url(&self, tls: bool) -> Option<String> {
        if self.keyless.is_some() {
            return None;
        }
        self.socket.url(tls)
    }
}

impl Socket {
    fn url(&self, tls: bool) -> Option<String> {
        let Self::Tcp(listener) = self else { return None };
        let address = listener.local_addr().ok()?;
        let scheme = if tls { "https" } else { "http" };
        if address.ip().is_unspecified() {
            return Some(format!(
                "{scheme}://{}:{}",
                nix::unistd::gethostname().ok()?.to_str()?,
                address.port()
            ));
        }
        Some(format!("{scheme}://{address}"))
    }

    fn adopt(socket: OwnedFd, tls: bool) -> io::Result<Self> {
        let tcp = std::net::TcpListener::from(socket);
        tcp.set_nonblocking(true)?;
        if let Ok(address) = tcp.local_addr() {
            if !tls && !address.ip().to_canonical().is_loopback() {
                tracing::warn!(
                    "{address} is off loopback without TLS, so keys and code travel in the clear; set [tls]"
                );
            }
            tracing::info!("listening on {}://{address}", if tls { "https" } else { "http" });
            return TcpListener::from_std(tcp).map(Self::Tcp);
        }
        let unix = std::os::unix::net::UnixListener::from(OwnedFd::from(tcp));
        tracing::info!(
            "listening on unix:{}",
            unix.local_addr()?.as_pathname().unwrap_or("?".as_ref()).display()
        );
        UnixListener::from_std(unix).map(Self::Unix)
    }
}

impl Server {
    pub fn start(
        listeners: Vec<Listener>,
        router: Router,
        snapshot: Arc<CurrentSnapshot>,
        unsent: Arc<UnsentReplies>,
    ) -> Result<Self> {
        let server = Self {
            snapshot,
            unsent,
            router,
            connections: Connections::new()?,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        };
        for listener in listeners {
            server.tasks.spawn(server.clone().accept_all(listener));
        }
        Ok(server)
    }

    /// Accepts no more, and closes each connection once its request under way is answered.
    pub fn close(&self) {
        self.stopping.cancel();
        self.tasks.close();
    }

    pub async fn closed(&self) {
        self.tasks.wait().await;
    }

    async fn accept_all(self, listener: Listener) {
        while let Some(accepted) = self.stopping.run_until_cancelled(self.accept(&listener)).await {
            if let Err(error) = accepted {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }

    async fn accept(&self, listener: &Listener) -> io::Result<()> {
        let keyless = listener.keyless;
        let peer = async |name: String| {
            io::Result::Ok(Peer {
                name: name.into(),
                keyless,
                scheme: None,
                connection: self.connections.admit().await?,
            })
        };
        match &listener.socket {
            Socket::Tcp(listener) => {
                let (stream, address) = listener.accept().await?;
                let peer = peer(address.to_string()).await?;
                self.tasks.spawn(
                    peer.connection
                        .evicted
                        .clone()
                        .run_until_cancelled_owned(self.clone().serve_tcp(stream, peer)),
                );
            }
            Socket::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                let name = stream
                    .peer_cred()
                    .map_or_else(|_| "unix".to_owned(), |peer| format!("uid {}", peer.uid()));
                let peer = peer(name).await?;
                self.tasks.spawn(
                    peer.connection
                        .evicted
                        .clone()
                        .run_until_cancelled_owned(self.clone().serve_http(stream, peer)),
                );
            }
        }
        Ok(())
    }

    async fn serve_tcp(self, stream: TcpStream, peer: Peer) {
        let _ = stream.set_nodelay(true);
        // A silent WebSocket whose client has vanished would otherwise keep its session awake for ever.
        let _ = setsockopt(&stream, sockopt::KeepAlive, &true);
        let _ = setsockopt(&stream, sockopt::TcpKeepIdle, &KEEP_ALIVE_SECONDS);
        let Some(acceptor) = self.snapshot.get().tls.clone() else {
            return self.serve_http(stream, Peer { scheme: Some("http"), ..peer }).await;
        };
        match timeout(HEADER_TIMEOUT, acceptor.accept(stream)).await {
            Ok(Ok(stream)) => self.serve_http(stream, Peer { scheme: Some("https"), ..peer }).await,
            _ => tracing::debug!(peer = &*peer.name, "TLS handshake failed"),
        }
    }

    async fn serve_http(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, peer: Peer) {
        let stream = WriteTimeout::new(stream, self.unsent.clone(), peer.connection.clone());
        let settled = Instant::now() + FIRST_REQUEST;
        let (router, snapshot) = (self.router, self.snapshot);
        let observed = tower::service_fn(move |request: hyper::Request<Incoming>| {
            observe::serve(router.clone(), snapshot.clone(), request.map(Body::new)).boxed()
        });
        let service = TowerToHyperService::new(tower::Layer::layer(&axum::Extension(peer), observed));
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .max_buf_size(BUFFER_BYTES)
            .header_read_timeout(HEADER_TIMEOUT)
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades();
        // An error here is the client's: it left, or sent no HTTP.
        tokio::select! {
            _ = &mut connection => {}
            () = async { self.stopping.cancelled().await; sleep_until(settled).await } => {
                std::pin::Pin::new(&mut connection).graceful_shutdown();
                let _ = (&mut connection).await;
            }
        }
        // After an upgrade, the stream belongs to the handler that asked for it.
        let Some(stream) = connection.into_parts().map(|parts| parts.io.into_inner()) else { return };
        self.stopping.run_until_cancelled(linger(stream)).await;
    }
}

/// Discards what a client still sends after an early refusal. Closing on unread bytes would reset the
/// connection, and most clients would then report that instead of reading the refusal.
async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let discard = async {
        // A client whose reply was cut short learns of it only by this.
        let _ = stream.shutdown().await;
        tokio::io::copy(&mut stream.take(LINGER_BYTES), &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, discard).await;
}
