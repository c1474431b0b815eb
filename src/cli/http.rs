//! A blocking HTTP client for registries and daemons. Each request has its own connection.

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Buf, Bytes, Frame, Incoming};
use hyper::header::{self, HeaderMap};
use hyper::{Method, Request, StatusCode};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::path::Path;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_util::io::ReaderStream;
use url::{Host, Position, Url};

/// How long a server may send nothing.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub struct Client {
    runtime: Runtime,
    proxies: Matcher,
    /// In place of one that trusts the host's certificates.
    pub tls: Option<TlsConnector>,
    /// A sentence to add when a handshake fails.
    tls_remedy: &'static str,
}

pub struct Outgoing<'a> {
    pub method: Method,
    pub url: &'a Url,
    /// A Unix socket to connect to, in place of the URL's host.
    pub socket: Option<&'a Path>,
    pub headers: HeaderMap,
    pub body: Body<'a>,
    /// Once connected, wait for the answer without a limit.
    pub may_take_long: bool,
}

#[derive(Clone, Copy)]
pub enum Body<'a> {
    Bytes(&'a [u8]),
    /// All of it, from its start.
    File(&'a File),
}

impl Body<'_> {
    fn open(self) -> io::Result<BoxBody<Bytes, io::Error>> {
        match self {
            Self::Bytes(bytes) => {
                Ok(Full::new(Bytes::copy_from_slice(bytes)).map_err(|never| match never {}).boxed())
            }
            Self::File(mut file) => {
                file.rewind()?;
                let pieces =
                    ReaderStream::with_capacity(tokio::fs::File::from_std(file.try_clone()?), 256 * 1024);
                Ok(StreamBody::new(pieces.map_ok(Frame::data)).boxed())
            }
        }
    }
}

/// Reading it gives the body.
pub struct Response<'a> {
    pub url: Url,
    pub status: StatusCode,
    pub headers: HeaderMap,
    body: Incoming,
    unread: Bytes,
    runtime: &'a Runtime,
}

impl Client {
    pub fn new(tls_remedy: &'static str) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime, proxies: Matcher::from_env(), tls: None, tls_remedy })
    }

    /// A GET, or a POST if there is a `form`. It follows no redirect.
    pub fn send(&self, url: &Url, mut headers: HeaderMap, form: Option<String>) -> Result<Response<'_>> {
        let mut method = Method::GET;
        if form.is_some() {
            method = Method::POST;
            headers.insert(header::CONTENT_TYPE, "application/x-www-form-urlencoded".parse()?);
        }
        let body = Body::Bytes(form.as_deref().unwrap_or_default().as_bytes());
        self.request(Outgoing { method, url, socket: None, headers, body, may_take_long: false })
            .with_context(|| format!("cannot reach {}", &url[Position::BeforeHost..Position::AfterPort]))
    }

    /// It follows no redirect.
    pub fn request(&self, outgoing: Outgoing<'_>) -> Result<Response<'_>> {
        let Outgoing { method, url, socket, headers, body, may_take_long } = outgoing;
        let mut request = Request::builder()
            .method(method)
            .uri(&url[Position::BeforePath..Position::AfterQuery])
            .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort])
            .header(header::USER_AGENT, concat!("cordon/", env!("CARGO_PKG_VERSION")))
            .body(body.open()?)?;
        request.headers_mut().extend(headers);
        let answer = self.runtime.block_on(async {
            let stream =
                timeout(LONGEST_SILENCE, self.connect(url, socket)).await.context("it does not answer")??;
            if may_take_long {
                return exchange(stream, request).await;
            }
            timeout(LONGEST_SILENCE, exchange(stream, request)).await.context("it does not answer")?
        });
        let (head, body) = answer?.into_parts();
        Ok(Response {
            url: url.clone(),
            status: head.status,
            headers: head.headers,
            body,
            unread: Bytes::new(),
            runtime: &self.runtime,
        })
    }

    async fn connect(&self, url: &Url, socket: Option<&Path>) -> Result<Box<dyn Stream>> {
        if let Some(path) = socket {
            return Ok(Box::new(UnixStream::connect(path).await?));
        }
        let proxy = match is_loopback(url) {
            true => None,
            false => self.proxies.intercept(&url.origin().ascii_serialization().parse()?),
        };
        let stream = match proxy {
            Some(proxy) => self.tunnel(&proxy, url).await.context("the proxy")?,
            None => connect_directly(url).await?,
        };
        self.with_tls_if_https(stream, url, self.tls.as_ref()).await
    }

    /// Without a connector of its `own`, it trusts the host's certificates.
    async fn with_tls_if_https(
        &self,
        stream: Box<dyn Stream>,
        url: &Url,
        own: Option<&TlsConnector>,
    ) -> Result<Box<dyn Stream>> {
        if url.scheme() != "https" {
            return Ok(stream);
        }
        let tls = match own {
            Some(own) => own,
            None => crate::egress::tls_connector().context("TLS is not available")?,
        };
        match tls.connect(ServerName::try_from(bare_host(url).to_owned())?, stream).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(cause) => bail!("TLS failed: {cause}. {}", self.tls_remedy),
        }
    }

    /// Asks an HTTP proxy for a connection to the server of `url`.
    async fn tunnel(&self, proxy: &Intercept, url: &Url) -> Result<Box<dyn Stream>> {
        let proxy_url = Url::parse(&proxy.uri().to_string())?;
        ensure!(
            matches!(proxy_url.scheme(), "http" | "https"),
            "set HTTPS_PROXY to an http:// or https:// address"
        );
        let stream = self.with_tls_if_https(connect_directly(&proxy_url).await?, &proxy_url, None).await?;
        let server =
            format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(0));
        let mut request = Request::connect(&server).header(header::HOST, &server);
        if let Some(credentials) = proxy.basic_auth() {
            request = request.header(header::PROXY_AUTHORIZATION, credentials);
        }
        let response = exchange(stream, request.body(Body::Bytes(&[]).open()?)?).await?;
        ensure!(
            response.status().is_success(),
            "it answered {}; check HTTPS_PROXY and NO_PROXY",
            response.status()
        );
        Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await?)))
    }
}

impl Read for Response<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            match self.runtime.block_on(async { timeout(LONGEST_SILENCE, self.body.frame()).await }) {
                Ok(Some(Ok(frame))) => self.unread = frame.into_data().unwrap_or_default(),
                Ok(Some(Err(cause))) => return Err(io::Error::new(ErrorKind::ConnectionAborted, cause)),
                Ok(None) => return Ok(0),
                Err(_) => {
                    return Err(io::Error::new(ErrorKind::ConnectionAborted, "the server stopped sending"));
                }
            }
        }
        let count = buffer.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// A URL writes an IPv6 address in brackets, and resolvers and TLS take it without.
fn bare_host(url: &Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}

async fn connect_directly(url: &Url) -> Result<Box<dyn Stream>> {
    Ok(Box::new(TcpStream::connect((bare_host(url), url.port_or_known_default().unwrap_or(0))).await?))
}

async fn exchange(
    stream: Box<dyn Stream>,
    request: Request<BoxBody<Bytes, io::Error>>,
) -> Result<hyper::Response<Incoming>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection.with_upgrades());
    Ok(sender.send_request(request).await?)
}
