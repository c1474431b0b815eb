//! One HTTP request, made by the gateway itself. It follows no redirect and tries nothing twice.

use super::ledger::{Ledger, Metered};
use super::resolver::{Resolver, SystemResolver};
use super::rules::{Refusal, Rules, label};
use super::sockets::{self, connect};
use crate::job::{MIB, Network};
use crate::shares::{Permit, Share, Shares};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto::ring, pki_types::ServerName};
use tokio_util::either::Either;
use url::{Position, Url};

const MAX_BODY_BYTES: u64 = 10 * MIB;
/// Limit how many large response bodies are being read at once. Servers that callers chose and the operator's
/// upstreams have separate slots, so that a slow one of the former delays none of the latter.
static CALLER_BODY_SLOTS: LazyLock<Shares> = LazyLock::new(|| Shares::new(24, 32));
static UPSTREAM_BODY_SLOTS: LazyLock<Shares> = LazyLock::new(|| Shares::new(24, 32));

/// The host's certificates, read on first use.
static TLS: LazyLock<Option<TlsConnector>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(deprecated, reason = "the same provider as the listeners have")]
    let config = ClientConfig::builder_with_provider(ring::default_provider().into())
        .with_safe_default_protocol_versions();
    Some(Arc::new(config.ok()?.with_root_certificates(roots).with_no_client_auth()).into())
});

/// A TLS client that trusts the host's certificates.
pub fn tls_connector() -> Option<&'static TlsConnector> {
    TLS.as_ref()
}

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

#[derive(Debug)]
pub enum Fault {
    /// The egress rules forbid the request, for this reason.
    Refused(String),
    Unreachable(String),
    TooLarge(u64),
}

pub struct Client {
    rules: Option<Rules>,
    ledger: Ledger,
    tenant: String,
}

impl Client {
    /// Call this before the gateway confines itself. `SSL_CERT_FILE` and `SSL_CERT_DIR` may name paths that
    /// it cannot read afterwards, and those certificates are loaded now.
    pub fn read_named_certificates() {
        let named: Vec<_> = ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().filter_map(std::env::var_os).collect();
        let stays_readable =
            |path: PathBuf| path.canonicalize().is_ok_and(|path| path.starts_with("/etc/ssl"));
        if !named.iter().flat_map(std::env::split_paths).all(stays_readable) {
            LazyLock::force(&TLS);
        }
    }

    /// A client for addresses that a caller chose, which `rules` must allow.
    pub fn within(rules: Rules, tenant: &str) -> Self {
        let ledger = Ledger::new(rules.max_bytes).billed_to(tenant);
        Self { ledger, rules: Some(rules), tenant: tenant.to_owned() }
    }

    /// A client with no egress rules. Use it only for addresses that the operator configured.
    pub fn trusting(tenant: &str) -> Self {
        Self { rules: None, ledger: Ledger::new(u64::MAX), tenant: tenant.to_owned() }
    }

    /// As [`Self::trusting`], for the upstreams of a tool. Its traffic counts towards the tenant's usage.
    pub fn for_upstreams(tenant: &str) -> Self {
        Self { rules: None, ledger: Ledger::new(u64::MAX).billed_to(tenant), tenant: tenant.to_owned() }
    }

    /// The destinations reached and refused. `None` for a trusting client, since the caller must not learn
    /// the operator's addresses.
    pub fn report(&self) -> Option<Network> {
        self.rules.as_ref().map(|_| self.ledger.report())
    }

    /// The tenant's share of the gateway's sockets, which its jobs' proxies use too.
    pub fn sockets(&self) -> Share {
        sockets::share_of(&self.tenant)
    }

    /// `_socket` is one unit of [`Self::sockets`], held until the response has been read.
    pub async fn send(&self, request: &Request, _socket: Permit) -> Result<Response, Fault> {
        let stream = self.connect(&request.url).await?;
        let body_slots = match self.rules {
            Some(_) => CALLER_BODY_SLOTS.of(&self.tenant),
            None => UPSTREAM_BODY_SLOTS.of(&self.tenant),
        };
        exchange(stream, request, body_slots).await
    }

    /// Connects to the URL's server, with TLS for `https`. The caller must hold one unit of [`Self::sockets`].
    pub async fn connect(
        &self,
        url: &Url,
    ) -> Result<impl AsyncRead + AsyncWrite + Unpin + Send + use<>, Fault> {
        let host = url.host_str().unwrap_or_default();
        let port = url.port_or_known_default().unwrap_or(0);
        let destination = label(host, port);
        let stream = match self.open(host, port, &destination).await {
            Ok(stream) => stream,
            Err(refusal) => {
                self.ledger.refuse(&destination, &refusal);
                return Err(match refusal {
                    Refusal::Failed(why) => Fault::Unreachable(why),
                    Refusal::NotAllowed => {
                        Fault::Refused(format!("{destination} is not in this tenant's egress list"))
                    }
                    other => Fault::Refused(format!("{destination} is refused: {other}")),
                });
            }
        };
        if url.scheme() != "https" {
            return Ok(Either::Left(stream));
        }
        let name = ServerName::try_from(without_brackets(host).to_owned()).map_err(to_unreachable)?;
        let tls = TLS.as_ref().ok_or_else(|| to_unreachable("TLS is not available"))?;
        Ok(Either::Right(tls.connect(name, stream).await.map_err(to_unreachable)?))
    }

    /// Resolves the host, under the egress rules if there are any, and connects to it.
    async fn open(&self, host: &str, port: u16, destination: &str) -> Result<Metered, Refusal> {
        let failed = |error: std::io::Error| Refusal::Failed(error.to_string());
        let addresses = match &self.rules {
            Some(rules) => rules.admit(host, port).await?,
            None => {
                let resolver = SystemResolver::new(&self.tenant);
                let ips = resolver.resolve(without_brackets(host)).await.map_err(failed)?;
                ips.into_iter().map(|ip| (ip, port).into()).collect()
            }
        };
        let stream = connect(addresses, &self.sockets()).await.map_err(failed)?;
        self.ledger.open(destination, stream)
    }
}

/// A URL writes an IPv6 address in brackets, and resolvers and TLS take it without.
fn without_brackets(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}

fn to_unreachable(why: impl Display) -> Fault {
    Fault::Unreachable(why.to_string())
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: &Request,
    body_slots: Share,
) -> Result<Response, Fault> {
    let Request { method, url, headers, body } = request;
    let mut outgoing = hyper::Request::new(Full::new(body.clone()));
    *outgoing.method_mut() = method.clone();
    *outgoing.headers_mut() = headers.clone();
    *outgoing.uri_mut() = url[Position::BeforePath..Position::AfterQuery]
        .parse()
        .map_err(|_| Fault::Refused("its path cannot be sent".into()))?;
    let headers = outgoing.headers_mut();
    headers.insert(
        header::HOST,
        url[Position::BeforeHost..Position::AfterPort].parse().map_err(to_unreachable)?,
    );
    headers
        .entry(header::USER_AGENT)
        .or_insert(HeaderValue::from_static(concat!("cordon/", env!("CARGO_PKG_VERSION"))));
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(to_unreachable)?;
    let _connection = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(connection));
    let (parts, body) = sender.send_request(outgoing).await.map_err(to_unreachable)?.into_parts();
    let is_small = hyper::body::Body::size_hint(&body).upper().is_some_and(|bytes| bytes <= MIB / 4);
    let _body_slot = if is_small { None } else { Some(body_slots.acquire(1).await) };
    match Limited::new(body, MAX_BODY_BYTES as usize).collect().await {
        Ok(body) => Ok(Response { status: parts.status, headers: parts.headers, body: body.to_bytes() }),
        Err(error) if error.is::<http_body_util::LengthLimitError>() => Err(Fault::TooLarge(MAX_BODY_BYTES)),
        Err(error) => Err(to_unreachable(error)),
    }
}
