//! A blocking HTTP client for `cordon env create`. Each request has its own connection.

use anyhow::{Context, Result, bail, ensure};
use http_body_util::{BodyExt, Full};
use hyper::body::{Buf, Bytes, Incoming};
use hyper::header::{self, HeaderMap};
use hyper::{Request, StatusCode};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use std::io::{self, ErrorKind, Read};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tokio_rustls::rustls::pki_types::ServerName;
use url::{Host, Position, Url};

/// How long a server may send nothing.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub struct Client {
    runtime: Runtime,
    proxies: Matcher,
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
    pub fn new() -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime, proxies: Matcher::from_env() })
    }

    /// A GET, or a POST if there is a `form`. It follows no redirect.
    pub fn send(&self, url: &Url, headers: HeaderMap, form: Option<String>) -> Result<Response<'_>> {
        let server = &url[Position::BeforeHost..Position::AfterPort];
        let path = &url[Position::BeforePath..Position::AfterQuery];
        let request = match form {
            Some(_) => Request::post(path).header(header::CONTENT_TYPE, "application/x-www-form-urlencoded"),
            None => Request::get(path),
        };
        let mut request = request
            .header(header::HOST, server)
            .header(header::USER_AGENT, concat!("cordon/", env!("CARGO_PKG_VERSION")))
            .body(Full::from(form.unwrap_or_default()))?;
        request.headers_mut().extend(headers);
        let answer = self.runtime.block_on(async {
            let attempt = async { exchange(self.connect(url).await?, request).await };
            timeout(LONGEST_SILENCE, attempt).await.context("it does not answer")?
        });
        let (head, body) = answer.with_context(|| format!("cannot reach {server}"))?.into_parts();
        Ok(Response {
            url: url.clone(),
            status: head.status,
            headers: head.headers,
            body,
            unread: Bytes::new(),
            runtime: &self.runtime,
        })
    }

    async fn connect(&self, url: &Url) -> Result<Box<dyn Stream>> {
        let proxy = match is_loopback(url) {
            true => None,
            false => self.proxies.intercept(&url.origin().ascii_serialization().parse()?),
        };
        let stream = match proxy {
            Some(proxy) => tunnel(&proxy, url).await.context("the proxy")?,
            None => connect_directly(url).await?,
        };
        with_tls_if_https(stream, url).await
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

async fn with_tls_if_https(stream: Box<dyn Stream>, url: &Url) -> Result<Box<dyn Stream>> {
    if url.scheme() != "https" {
        return Ok(stream);
    }
    let tls = crate::egress::tls_connector().context("TLS is not available")?;
    match tls.connect(ServerName::try_from(bare_host(url).to_owned())?, stream).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(cause) => bail!(
            "TLS failed: {cause}. Plain HTTP is for loopback alone; to trust a private certificate authority, set \
             SSL_CERT_FILE"
        ),
    }
}

/// Asks an HTTP proxy for a connection to the server of `url`.
async fn tunnel(proxy: &Intercept, url: &Url) -> Result<Box<dyn Stream>> {
    let proxy_url = Url::parse(&proxy.uri().to_string())?;
    ensure!(
        matches!(proxy_url.scheme(), "http" | "https"),
        "set HTTPS_PROXY to an http:// or https:// address"
    );
    let stream = with_tls_if_https(connect_directly(&proxy_url).await?, &proxy_url).await?;
    let server =
        format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(0));
    let mut request = Request::connect(&server).header(header::HOST, &server);
    if let Some(credentials) = proxy.basic_auth() {
        request = request.header(header::PROXY_AUTHORIZATION, credentials);
    }
    let response = exchange(stream, request.body(Full::default())?).await?;
    ensure!(
        response.status().is_success(),
        "it answered {}; check HTTPS_PROXY and NO_PROXY",
        response.status()
    );
    Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await?)))
}

async fn exchange(
    stream: Box<dyn Stream>,
    request: Request<Full<Bytes>>,
) -> Result<hyper::Response<Incoming>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection.with_upgrades());
    Ok(sender.send_request(request).await?)
}
