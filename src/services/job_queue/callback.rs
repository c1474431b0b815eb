//! Sends a finished job's result to the URL that came with it, under its tenant's egress list.
//!
//! Such a job stays in its queue until that has been tried, so a daemon that stops first leaves it to the next.
//! The receiver may then get it twice.

use super::record::JobRef;
use super::service::JobQueue;
use crate::audit::Event;
use crate::egress::{Client, Fault, Refusal, Request, Rules};
use crate::job::{Problem, quoted};
use crate::layers::Caller;
use crate::services::network::egress_rules;
use base64::{Engine, engine::general_purpose::STANDARD};
use hyper::Method;
use hyper::header::{self, HeaderMap, HeaderValue};
use percent_encoding::percent_decode_str;
use std::time::Duration;
use tokio::time::{sleep, timeout};
use url::Url;

pub const CALLBACK_TRIES: u32 = 3;
pub const CALLBACK_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const MAX_URL_BYTES: usize = 2048;

fn parse(text: &str) -> Result<Url, Problem> {
    if text.len() > MAX_URL_BYTES {
        return Err(Problem::invalid("callback_url", format_args!("is longer than {MAX_URL_BYTES} bytes")));
    }
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err(Problem::invalid("callback_url", "is not an http or https URL")),
    }
}

/// A user and password in the URL become Basic authentication.
fn request(url: Url, body: Vec<u8>) -> Result<Request, Problem> {
    let mut headers = HeaderMap::new();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    if !url.username().is_empty() || url.password().is_some() {
        let credentials = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let encoded = STANDARD.encode(percent_decode_str(&credentials).collect::<Vec<u8>>());
        headers.insert(header::AUTHORIZATION, format!("Basic {encoded}").parse().map_err(Problem::fault)?);
    }
    Ok(Request { method: Method::PUT, url, headers, body: body.into() })
}

impl JobQueue {
    fn callback_rules(&self, caller: &Caller) -> Result<Rules, Problem> {
        egress_rules(&self.jobs.runner, caller, caller.tenant.egress.clone())
    }

    /// Refuses a URL that the tenant may not reach. It is checked again for each try.
    pub async fn check_callback(&self, caller: &Caller, url: &str) -> Result<(), Problem> {
        let url = parse(url)?;
        let (host, port) = (url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(0));
        let why = match self.callback_rules(caller)?.admit(host, port).await {
            // A name that cannot be looked up yet may be there when the job ends.
            Ok(_) | Err(Refusal::Failed(_)) => return Ok(()),
            Err(Refusal::NotAllowed) => "it is not in this tenant's egress list".to_owned(),
            Err(other) => other.to_string(),
        };
        let destination = quoted(&format!("{host}:{port}"));
        Err(Problem::invalid("callback_url", format_args!("{destination} is refused: {why}")))
    }

    /// Any answer ends the tries, whatever its status. Neither log gets the URL, which may hold a secret.
    pub(super) async fn send_callback(&self, job: &JobRef, caller: &Caller, url: &str, body: Vec<u8>) {
        let prepared = parse(url).and_then(|url| Ok((request(url, body)?, self.callback_rules(caller)?)));
        let (request, rules) = match prepared {
            Ok(prepared) => prepared,
            Err(problem) => return tracing::warn!(id = job.id, "a callback was not sent: {problem}"),
        };
        let client = Client::within(rules, &job.tenant);
        let mut status = None;
        for attempt in 0..CALLBACK_TRIES {
            sleep(RETRY_PAUSE * attempt).await;
            let send = async { client.send(&request, client.sockets().acquire(1).await).await };
            match timeout(CALLBACK_TIMEOUT, send).await {
                Ok(Ok(response)) => {
                    status = Some(response.status.as_u16());
                    break;
                }
                Ok(Err(Fault::Refused(_) | Fault::TooLarge(_))) => break,
                Ok(Err(Fault::Unreachable(_))) | Err(_) => {}
            }
        }
        if status.is_none() {
            tracing::warn!(id = job.id, tenant = job.tenant, "a callback got no answer; see the audit log");
        }
        let network = client.report();
        self.audit.record(&Event::Callback { id: &job.id, tenant: &job.tenant, status, network });
    }
}
