//! Requests to other servers, with back-off, `Retry-After` and a breaker for each server.

use super::{Failure, Kind};
use crate::config::Config;
use crate::egress::{Client, Fault, Request, Response};
use crate::layers::{Breakers, delays};
use hyper::header::{HeaderName, RETRY_AFTER};
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout_at};

const KEY_HEADER: HeaderName = HeaderName::from_static("idempotency-key");

/// The requests of one call.
pub struct Calls {
    pub client: Client,
    pub config: Arc<Config>,
    pub breakers: Arc<Breakers>,
    pub deadline: Instant,
    pub has_effects: bool,
    /// Sent on with a request that has effects, so that the server can tell a retry.
    pub key: Option<String>,
}

impl Calls {
    /// Each step has its own, since a server refuses one key for two payloads.
    pub(super) fn add_key(&self, request: &mut Request, step: usize) {
        let key = self.key.as_ref().filter(|_| self.has_effects);
        if let Some(key) = key.and_then(|key| format!("{key:.48}-{step}").parse().ok()) {
            request.headers.entry(KEY_HEADER).or_insert(key);
        }
    }

    /// The last response, whatever its status. `server` names the breaker.
    pub async fn send(&self, server: &str, request: Request) -> Result<Response, Failure> {
        let may_repeat = !self.has_effects || request.headers.contains_key(KEY_HEADER);
        let mut delays = delays(self.config.retry, if may_repeat { self.config.retry.attempts } else { 1 });
        let sockets = self.client.sockets();
        let mut was_delayed = false;
        loop {
            let socket = match sockets.try_acquire(1) {
                Some(socket) => socket,
                None => {
                    was_delayed = true;
                    timeout_at(self.deadline, sockets.acquire(1)).await.map_err(|_| no_socket())?
                }
            };
            let attempt = self.breakers.attempt(server, &self.config.breaker).map_err(|paused| Failure {
                retry_after: paused.retry_after,
                ..Failure::new(
                    Kind::UpstreamUnavailable,
                    "The server has failed repeatedly, so calls to it are paused.",
                )
            })?;
            let Ok(outcome) = timeout_at(self.deadline, self.client.send(&request, socket)).await else {
                // A server that was not given the whole timeout has not failed.
                if !was_delayed {
                    attempt.end(true);
                }
                return Err(Failure::new(
                    Kind::Timeout,
                    "The server did not answer within the tool's timeout.",
                ));
            };
            let (fault, asked) = match &outcome {
                Ok(response) if is_passing(response) => {
                    (response.status.is_server_error(), Some(retry_after(response).unwrap_or_default()))
                }
                Err(Fault::Unreachable(_)) => (true, Some(Duration::ZERO)),
                _ => (false, None),
            };
            attempt.end(fault);
            let wait = asked.zip(delays.next()).map(|(asked, own)| asked.max(own));
            match wait.filter(|wait| *wait < self.deadline.saturating_duration_since(Instant::now())) {
                Some(wait) => sleep(wait).await,
                None => return outcome.map_err(|fault| self.explain(server, fault)),
            }
        }
    }

    fn explain(&self, server: &str, fault: Fault) -> Failure {
        match fault {
            Fault::Refused(why) => Failure::new(Kind::EgressRefused, format!("{why}.")),
            Fault::TooLarge(most) => {
                Failure::new(Kind::TooLarge, format!("The response is larger than {most} bytes."))
            }
            Fault::Unreachable(why) if self.client.report().is_some() => {
                Failure::new(Kind::UpstreamUnavailable, format!("The server could not be reached: {why}."))
            }
            Fault::Unreachable(why) => {
                tracing::warn!("{server} could not be reached: {why}");
                Failure::new(Kind::UpstreamUnavailable, "The server could not be reached.")
            }
        }
    }
}

fn no_socket() -> Failure {
    let message = "This tenant's share of outbound connections stayed in use for the tool's whole timeout. \
                   Close some in its jobs or sessions, or try again later.";
    Failure { retry_after: Some(Duration::from_secs(1)), ..Failure::new(Kind::UpstreamUnavailable, message) }
}

fn is_passing(response: &Response) -> bool {
    response.status.as_u16() == 429 || response.status.is_server_error()
}

/// In seconds, or as a date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || {
        jiff::fmt::rfc2822::DateTimeParser::new()
            .parse_timestamp(text)
            .ok()?
            .duration_since(jiff::Timestamp::now())
            .try_into()
            .ok()
    };
    text.parse::<u32>().ok().map(|seconds| Duration::from_secs(seconds.into())).or_else(until)
}

/// For a response that is no success.
pub fn refusal(response: &Response) -> Failure {
    let kind = if is_passing(response) { Kind::UpstreamUnavailable } else { Kind::UpstreamRefused };
    Failure {
        retry_after: retry_after(response),
        ..Failure::new(kind, format!("The server answered {}.", response.status))
    }
}

/// `None` unless the body is JSON, of a size that can be held.
pub fn json_of(response: &Response) -> Option<Value> {
    let body = response.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&response.body);
    (crate::document::json_values(body) <= 500_000).then(|| serde_json::from_slice(body).ok()).flatten()
}
