//! The HTTP proxy of one job. Every request is decided anew, and gets a connection of its own.

use super::ledger::{Ledger, Metered};
use super::request::{Target, drop_hop_headers};
use super::rules::{Refusal, Rules, label};
use super::sockets::{self, connect};
use crate::job::Network;
use crate::runner::EgressProxy;
use crate::shares::{Permit, Share};
use axum::body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::ext::ReasonPhrase;
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, Response, StatusCode, Version, client, server};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

/// Further connections from the job wait to be accepted.
const MAX_CONNECTIONS: usize = 64;
const HEAD_BYTES: usize = 64 << 10;
/// How long a request's headers may take to arrive, and so also how long an idle connection is kept.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// The job's connection to the proxy, and the proxy's to the destination.
const SOCKETS_PER_CONNECTION: u32 = 2;
/// How long a connection that is being refused has to send its request. The job's next one waits meanwhile.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(5);
/// How much of that time the body of its request may take.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(3);
/// Stands in a report for the destination of a refused connection that never named one.
const NO_REQUEST: &str = "(no request)";
/// The pause after `accept` fails, as it does when descriptors run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Proxy {
    rules: Arc<Rules>,
    ledger: Ledger,
    sockets: Share,
}

/// The connection to the destination of the latest request. The job's connection owns it, so both end together.
enum Upstream {
    Exchange { _driver: AbortOnDropHandle<hyper::Result<()>> },
    Tunnel(OnUpgrade, Metered),
}

#[async_trait::async_trait]
impl EgressProxy for Proxy {
    async fn serve(&self, listener: std::net::TcpListener) {
        let listener = match listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener)) {
            Ok(listener) => listener,
            Err(error) => return tracing::warn!("cannot serve a job's proxy: {error}"),
        };
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                    Ok((stream, _)) => match self.sockets.try_acquire(SOCKETS_PER_CONNECTION) {
                        Some(permit) => { connections.spawn(self.clone().handle_connection(stream, permit)); }
                        // Not in a task, so that refusals hold one descriptor at a time.
                        None => self.refuse_connection(stream).await,
                    },
                    Err(_) => sleep(ACCEPT_PAUSE).await,
                },
            }
        }
    }

    fn report(&self) -> Network {
        self.ledger.report()
    }

    fn take_report(&self) -> Network {
        self.ledger.take_report()
    }
}

impl Proxy {
    pub fn new(rules: Rules, tenant: &str) -> Self {
        Self {
            ledger: Ledger::new(rules.max_bytes).billed_to(tenant),
            rules: Arc::new(rules),
            sockets: sockets::share_of(tenant),
        }
    }

    /// Answers the first request of a connection for which the tenant has no sockets left, and closes it.
    async fn refuse_connection(&self, stream: TcpStream) {
        let service = hyper::service::service_fn(|request| async {
            Ok::<_, Infallible>(self.answer_without_sockets(request).await)
        });
        let exchange = http_server().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        if timeout(REFUSAL_TIMEOUT, exchange).await.is_err() {
            self.ledger.refuse(NO_REQUEST, &Refusal::TooManyConnections);
        }
    }

    async fn answer_without_sockets(&self, request: Request<Incoming>) -> Response<Body> {
        let destination = match Target::of(request.method(), request.uri()) {
            Ok(target) => label(&target.host, target.port),
            Err(why) => return error_response(StatusCode::BAD_REQUEST, &format!("cordon: {why}")),
        };
        self.ledger.refuse(&destination, &Refusal::TooManyConnections);
        // Closing on an unread body resets the connection, and the job would see that instead of the refusal.
        let mut body = request.into_body();
        let discard = async { while let Some(Ok(_)) = body.frame().await {} };
        let _ = timeout(DISCARD_TIMEOUT, discard).await;
        refuse(&destination, &Refusal::TooManyConnections)
    }

    async fn handle_connection(self, stream: TcpStream, _sockets: Permit) {
        let _ = stream.set_nodelay(true);
        let latest = Mutex::new(None);
        let service = hyper::service::service_fn(|request| async {
            Ok::<_, Infallible>(self.answer(request, &mut *latest.lock().await).await)
        });
        // An error here or in the tunnel means that one side hung up or did not speak HTTP. The other side
        // sees its connection close, so there is nothing to report.
        let _ = http_server().serve_connection(TokioIo::new(stream), service).with_upgrades().await;
        if let Some(Upstream::Tunnel(upgrade, mut server_stream)) = latest.into_inner()
            && let Ok(job_stream) = upgrade.await
        {
            let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(job_stream), &mut server_stream).await;
        }
    }

    async fn answer(&self, request: Request<Incoming>, upstream: &mut Option<Upstream>) -> Response<Body> {
        *upstream = None;
        let target = match Target::of(request.method(), request.uri()) {
            Ok(target) => target,
            Err(why) => return error_response(StatusCode::BAD_REQUEST, &format!("cordon: {why}")),
        };
        let destination = label(&target.host, target.port);
        match self.open(&target, &destination).await {
            Ok(server_stream) if request.method() == Method::CONNECT => {
                *upstream = Some(Upstream::Tunnel(hyper::upgrade::on(request), server_stream));
                Response::default()
            }
            Ok(server_stream) => {
                forward(request, &target, server_stream, upstream).await.unwrap_or_else(|error| {
                    let refusal = self.ledger.has_room_for(&destination).err();
                    refuse(
                        &destination,
                        &refusal.unwrap_or(Refusal::Failed(format!("it gave no answer: {error}"))),
                    )
                })
            }
            Err(refusal) => {
                self.ledger.refuse(&destination, &refusal);
                refuse(&destination, &refusal)
            }
        }
    }

    async fn open(&self, target: &Target, destination: &str) -> Result<Metered, Refusal> {
        self.ledger.has_room_for(destination)?;
        let checked = self.rules.admit(&target.host, target.port).await?;
        let stream = connect(checked, &self.sockets)
            .await
            .map_err(|why| Refusal::Failed(format!("cannot connect: {why}")))?;
        self.ledger.open(destination, stream)
    }
}

fn http_server() -> server::conn::http1::Builder {
    let mut builder = server::conn::http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_header_size(HEAD_BYTES)
        .max_buf_size(2 * HEAD_BYTES)
        .preserve_header_case(true)
        .auto_date_header(false);
    builder
}

async fn forward(
    mut request: Request<Incoming>,
    target: &Target,
    server_stream: Metered,
    upstream: &mut Option<Upstream>,
) -> hyper::Result<Response<Body>> {
    let (mut sender, driver) = client::conn::http1::Builder::new()
        .max_buf_size(2 * HEAD_BYTES)
        .preserve_header_case(true)
        .title_case_headers(true)
        .handshake(TokioIo::new(server_stream))
        .await?;
    *upstream = Some(Upstream::Exchange { _driver: AbortOnDropHandle::new(tokio::spawn(driver)) });
    target.rewrite_for_origin(&mut request);
    let mut response = sender.send_request(request).await?;
    drop_hop_headers(response.headers_mut());
    // With HTTP/1.1 a body of unknown length is chunked, so the job can tell a truncated body from a whole
    // one.
    *response.version_mut() = Version::HTTP_11;
    Ok(response.map(Body::new))
}

fn refuse(destination: &str, refusal: &Refusal) -> Response<Body> {
    match refusal {
        Refusal::Failed(why) => {
            error_response(StatusCode::BAD_GATEWAY, &format!("cordon cannot reach {destination}: {why}"))
        }
        Refusal::TooManyConnections => {
            let cause = format!("cordon refused {destination}: {refusal}");
            let mut response = error_response(StatusCode::SERVICE_UNAVAILABLE, &cause);
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
            response
        }
        _ => error_response(StatusCode::FORBIDDEN, &format!("cordon refused {destination}: {refusal}")),
    }
}

/// The cause is in the status line too, which is all that most clients show of a failed CONNECT.
fn error_response(status: StatusCode, cause: &str) -> Response<Body> {
    let mut response = Response::new(Body::from(format!("{cause}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    let phrase = format!("{} ({cause})", status.canonical_reason().unwrap_or_default());
    if let Ok(phrase) = ReasonPhrase::try_from(phrase) {
        response.extensions_mut().insert(phrase);
    }
    response
}
