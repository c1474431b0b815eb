//! Where Redis is, and how to open a stream to it: TCP, TLS or a Unix socket, directly or through Sentinel.

use crate::config::store::{Credentials, Store as Settings, split_address};
use anyhow::{Context, Result, anyhow, bail, ensure};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo};
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto::ring, pki_types::ServerName};
use tokio_util::task::AbortOnDropHandle;

/// How long one Sentinel has to answer before the next is asked.
const SENTINEL_TIMEOUT: Duration = Duration::from_secs(1);

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone, PartialEq)]
pub enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "{}", path.display()),
        }
    }
}

/// `[store] redis`, taken apart.
pub struct RedisUrl {
    pub address: Address,
    uses_tls: bool,
    login: RedisConnectionInfo,
}

impl RedisUrl {
    /// No error quotes the URL, since it may hold a password.
    pub fn parse(settings: &Settings) -> Result<Self> {
        const USAGE: &str = "[store] redis: give an address such as redis://127.0.0.1:6379, \
                             rediss://HOST:PORT or redis+unix:///PATH";
        let mut url = settings.redis_url().and_then(redis::parse_redis_url).context(USAGE)?;
        let uses_tls = matches!(url.scheme(), "rediss" | "valkeys");
        if uses_tls {
            ensure!(
                url.fragment().is_none(),
                "[store] redis: Redis's certificate is always checked; remove the part from #, and set ca_file"
            );
            // TLS is added in this file, so the redis crate is shown a plain address.
            url.set_scheme("redis").map_err(|()| anyhow!(USAGE))?;
        }
        let info = url.into_connection_info().context(USAGE)?;
        let address = match info.addr() {
            ConnectionAddr::Tcp(host, port) => Address::Tcp(host.clone(), *port),
            ConnectionAddr::Unix(path) => Address::Unix(path.clone()),
            _ => bail!(USAGE),
        };
        let login = info.redis_settings().clone();
        ensure!(
            uses_tls || settings.ca_file.is_none(),
            "[store] ca_file is set, but this address has no TLS; start it with rediss://"
        );
        ensure!(
            login.password().is_none() || !settings.names_password(),
            "[store] redis: the address has a password too; remove it from there"
        );
        ensure!(
            settings.sentinels.is_empty() || matches!(address, Address::Tcp(..)),
            "[store] redis: with sentinels, give the master's name as the host, as in redis://mymaster"
        );
        Ok(Self { address, uses_tls, login })
    }
}

pub struct Server {
    /// With Sentinel, its host is the master's name.
    address: Address,
    pub login: RedisConnectionInfo,
    tls: Option<TlsConnector>,
    sentinels: Vec<Address>,
    sentinel_login: RedisConnectionInfo,
    /// The Sentinel to ask first: the last that answered, or the one after the last that did not.
    next_sentinel: AtomicUsize,
}

/// Dropping this closes the socket, even with commands unanswered.
pub struct Connection {
    pub commands: MultiplexedConnection,
    _driver: AbortOnDropHandle<()>,
}

impl Server {
    pub fn new(settings: &Settings, credentials: &Credentials) -> Result<Self> {
        let RedisUrl { address, uses_tls, mut login } = RedisUrl::parse(settings)?;
        if let Some(password) = &credentials.password {
            login = login.set_password(password);
        }
        let mut sentinel_login = RedisConnectionInfo::default();
        if let Some(password) = &credentials.sentinel_password {
            sentinel_login = sentinel_login.set_password(password);
        }
        let mut sentinels = Vec::new();
        for sentinel in &settings.sentinels {
            let (host, port) = split_address(sentinel.get_ref())?;
            sentinels.push(Address::Tcp(host, port));
        }
        let tls = if uses_tls { Some(tls_connector(credentials)?) } else { None };
        Ok(Self { address, login, tls, sentinels, sentinel_login, next_sentinel: AtomicUsize::new(0) })
    }

    pub fn uses_sentinel(&self) -> bool {
        !self.sentinels.is_empty()
    }

    /// The configured address, or the one that a Sentinel gives for the master.
    pub async fn locate(&self) -> Result<Address> {
        let master = match &self.address {
            Address::Tcp(name, _) if self.uses_sentinel() => name,
            address => return Ok(address.clone()),
        };
        let mut failures = Vec::new();
        for _ in &self.sentinels {
            // Advanced before asking, so that a caller who gives up does not meet the same Sentinel again.
            let index = self.next_sentinel.fetch_add(1, Ordering::Relaxed) % self.sentinels.len();
            let sentinel = &self.sentinels[index];
            match tokio::time::timeout(SENTINEL_TIMEOUT, self.ask_sentinel(sentinel, master)).await {
                Ok(Ok(address)) => {
                    self.next_sentinel.store(index, Ordering::Relaxed);
                    return Ok(address);
                }
                Ok(Err(error)) => failures.push(format!("{sentinel}: {error}")),
                Err(_) => failures.push(format!("{sentinel}: it does not answer")),
            }
        }
        bail!("no Sentinel gave the master's address ({}); check [store] sentinels", failures.join("; "))
    }

    async fn ask_sentinel(&self, sentinel: &Address, master: &str) -> Result<Address> {
        let mut connection = self.connect(sentinel, &self.sentinel_login).await?;
        let mut question = redis::cmd("SENTINEL");
        question.arg("GET-MASTER-ADDR-BY-NAME").arg(master);
        match question.query_async::<Option<(String, u16)>>(&mut connection.commands).await? {
            Some((host, port)) => Ok(Address::Tcp(host, port)),
            None => bail!("it knows no master named {master:?}"),
        }
    }

    pub async fn connect(&self, address: &Address, login: &RedisConnectionInfo) -> Result<Connection> {
        let stream = self.open_stream(address).await?;
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let (commands, driver) = MultiplexedConnection::new_with_config(login, stream, config).await?;
        Ok(Connection { commands, _driver: AbortOnDropHandle::new(tokio::spawn(driver)) })
    }

    pub async fn open_stream(&self, address: &Address) -> Result<Box<dyn Stream>> {
        let (host, port) = match address {
            Address::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
            Address::Tcp(host, port) => (host, *port),
        };
        let stream = TcpStream::connect((host.as_str(), port)).await?;
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return Ok(Box::new(stream)) };
        match tls.connect(ServerName::try_from(host.clone())?, stream).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => bail!(
                "TLS failed: {error}; check that this is Redis's TLS port, that its certificate names the \
                 host, and that [store] ca_file has the issuer"
            ),
        }
    }
}

/// Trusts `ca_file` alone if there is one, and otherwise the host's certificates.
fn tls_connector(credentials: &Credentials) -> Result<TlsConnector> {
    let roots = match credentials.trusted_roots()? {
        Some(roots) => roots,
        None => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots
        }
    };
    #[allow(deprecated, reason = "the same provider as the listeners have")]
    let builder = ClientConfig::builder_with_provider(ring::default_provider().into());
    let config = builder.with_safe_default_protocol_versions()?.with_root_certificates(roots);
    Ok(Arc::new(config.with_no_client_auth()).into())
}
