//! Requests to a daemon's API.

use super::address::Address;
use super::text::text_of;
use super::tls;
use crate::cli::http::{Body, Client, Outgoing, Response};
use crate::cli::output::shown;
use crate::cli::wrong_flag::wrong_flag;
use crate::config::KEY_VARIABLE;
use crate::job::MIB;
use anyhow::{Context, Result, anyhow, bail};
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::{Method, StatusCode};
use serde_json::Value;
use std::fmt;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

const DEFAULT_URL: &str = "http://127.0.0.1:8700";
const MOST_REDIRECTS: usize = 3;
const MAX_JSON_BYTES: u64 = 256 * MIB;

#[derive(clap::Args)]
#[command(next_help_heading = "The daemon (its key is in CORDON_API_KEY)")]
pub struct ClientArgs {
    /// http://HOST:PORT, https://HOST:PORT or unix:/PATH [default: CORDON_URL, else http://127.0.0.1:8700]
    #[arg(long, value_name = "URL", global = true)]
    url: Option<String>,
    /// Trust the certificates in this PEM file [default: CORDON_CA_FILE, else the host's]
    #[arg(long, value_name = "FILE", global = true)]
    ca_file: Option<PathBuf>,
}

pub struct Daemon {
    client: Client,
    authorization: Option<HeaderValue>,
    /// The one that the user named.
    named: Address,
    /// From `CORDON_NODES`.
    trusted: Vec<Address>,
    /// The last that a 421 led to, where the next request begins.
    current: Mutex<Address>,
}

pub struct Call<'a> {
    pub method: Method,
    /// What follows `/v1`.
    pub path: &'a [&'a str],
    pub query: &'a [(&'a str, &'a str)],
    pub body: Body<'a>,
    /// The answer comes only once the session has taken the whole body, however long that takes.
    pub is_upload: bool,
}

impl<'a> Call<'a> {
    pub fn new(method: Method, path: &'a [&'a str]) -> Self {
        Self { method, path, query: &[], body: Body::Bytes(&[]), is_upload: false }
    }
}

/// An answer that is no success.
#[derive(Debug)]
pub struct Refusal {
    status: StatusCode,
    pub retry_after: Option<Duration>,
    message: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

/// `None` if the daemon gave no answer.
pub fn status_of(error: &anyhow::Error) -> Option<StatusCode> {
    error.downcast_ref::<Refusal>().map(|refusal| refusal.status)
}

/// A variable that is empty counts as not set.
fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().trim_start_matches('\u{FEFF}').trim().to_owned();
    if value.is_empty() { None } else { Some(value) }
}

impl ClientArgs {
    pub fn daemon(&self) -> Result<Daemon> {
        let named = match (&self.url, variable("CORDON_URL")) {
            (Some(url), _) => Address::parse(url).context("--url").map_err(wrong_flag)?,
            (None, url) => Address::parse(url.as_deref().unwrap_or(DEFAULT_URL)).context("CORDON_URL")?,
        };
        let nodes = variable("CORDON_NODES").unwrap_or_default();
        let nodes = nodes.split([',', ' ', '\n']).filter(|node| !node.is_empty());
        let trusted = nodes.map(Address::parse).collect::<Result<_>>().context("CORDON_NODES")?;
        let mut client =
            Client::new("To trust the daemon's certificate or its authority, set CORDON_CA_FILE")?;
        if let Some(file) = self.ca_file.clone().or(variable("CORDON_CA_FILE").map(PathBuf::from)) {
            client.tls =
                Some(tls::trusting(&file).with_context(|| format!("cannot trust {}", shown(&file)))?);
        }
        let authorization = variable(KEY_VARIABLE).map(|key| HeaderValue::try_from(format!("Bearer {key}")));
        let Ok(authorization) = authorization.transpose() else {
            bail!("{KEY_VARIABLE} holds a line break or a control character; set it to the key alone");
        };
        Ok(Daemon { client, authorization, current: named.clone().into(), named, trusted })
    }
}

impl Daemon {
    pub fn address(&self) -> String {
        self.named.to_string()
    }

    pub fn json(&self, call: Call<'_>) -> Result<Value> {
        let answer = serde_json::from_reader(std::io::BufReader::new(self.send(call)?.take(MAX_JSON_BYTES)));
        answer.with_context(|| format!("{} did not answer in JSON; is it a cordon daemon?", self.named))
    }

    pub fn post(&self, path: &[&str], body: &Value) -> Result<Value> {
        self.json(Call { body: Body::Bytes(body.to_string().as_bytes()), ..Call::new(Method::POST, path) })
    }

    /// Follows a 421 to the daemon that has the session. Any other answer that is no success is a [`Refusal`].
    pub fn send(&self, call: Call<'_>) -> Result<Response<'_>> {
        let mut headers = HeaderMap::new();
        headers.extend(self.authorization.clone().map(|value| (header::AUTHORIZATION, value)));
        for _ in 0..=MOST_REDIRECTS {
            let address = self.current.lock().expect("no holder panics").clone();
            let request = Outgoing {
                method: call.method.clone(),
                url: &address.url(call.path, call.query),
                socket: address.socket.as_deref(),
                headers: headers.clone(),
                body: call.body,
                may_take_long: call.is_upload,
            };
            let response = self.client.request(request).map_err(|cause| {
                let cause = shown(format!("{cause:#}"));
                anyhow!("no daemon answers at {address}: {cause}. Check that it runs, and that CORDON_URL names it")
            })?;
            let location = response.headers.get(header::LOCATION).and_then(|location| location.to_str().ok());
            match location {
                _ if response.status.is_success() => return Ok(response),
                Some(location) if response.status == StatusCode::MISDIRECTED_REQUEST => {
                    let other = self.named.redirected_to(location, &self.trusted)?;
                    *self.current.lock().expect("no holder panics") = other;
                }
                _ => return Err(self.refusal(&address, response).into()),
            }
        }
        bail!("the daemons send this request to each other in a circle; check server.advertise on each")
    }

    fn refusal(&self, address: &Address, response: Response<'_>) -> Refusal {
        let status = response.status;
        let problem: Value = serde_json::from_reader(response.take(MIB)).unwrap_or_default();
        let message = match (&problem["detail"], status) {
            (_, StatusCode::UNAUTHORIZED) if self.authorization.is_none() => {
                format!("the daemon at {address} needs a key; set {KEY_VARIABLE}")
            }
            (Value::Null, _) => {
                format!("{address} answered {status}; check that CORDON_URL names a cordon daemon")
            }
            (detail, StatusCode::UNAUTHORIZED) => {
                format!("the daemon at {address} refused the key in {KEY_VARIABLE}: {}", text_of(detail))
            }
            (detail, _) => format!("{} ({status})", text_of(detail)),
        };
        Refusal {
            status,
            retry_after: problem["retry_after_ms"].as_u64().map(Duration::from_millis),
            message,
        }
    }
}
