//! Requests to other servers, with back-off, `Retry-After` and a breaker for each server.

use super::{Failure, ToolErrorKind};
use crate::config::Config;
use crate::egress::{Client, Fault, Request, Response};
use crate::layers::{Breakers, delays};
use hyper::header::{HeaderName, RETRY_AFTER};
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout_at};

/// A response with more JSON values than this is not parsed.
const MAX_RESPONSE_VALUES: usize = 500_000;
const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

/// Sends the HTTP requests of one tool call.
pub struct HttpCaller {
    pub client: Client,
    pub config: Arc<Config>,
    pub breakers: Arc<Breakers>,
    pub deadline: Instant,
    pub has_effects: bool,
    /// The call's idempotency key. It is forwarded with requests that have effects, so that the server can
    /// recognise a retry.
    pub key: Option<String>,
}

impl HttpCaller {
    /// Each step gets a key of its own, since a server refuses one `Idempotency-Key` for two payloads.
    pub(super) fn add_idempotency_key(&self, request: &mut Request, step: usize) {
        if self.has_effects
            && let Some(key) = &self.key
            && let Ok(key) = format!("{key:.48}-{step}").parse()
        {
            request.headers.entry(IDEMPOTENCY_KEY).or_insert(key);
        }
    }

    /// Sends the request, with retries, and returns the last response whatever its status. `server` names the
    /// circuit breaker.
    pub async fn send(&self, server: &str, mut request: Request) -> Result<Response, Failure> {
        // Only the operator's own servers learn of the trace, and not those that a caller chose.
        let is_operators_server = self.client.report().is_none();
        if is_operators_server {
            crate::trace::propagate(&mut request.headers);
        }
        let may_repeat = !self.has_effects || request.headers.contains_key(IDEMPOTENCY_KEY);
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
                    ToolErrorKind::UpstreamUnavailable,
                    "The server has failed repeatedly, so calls to it are paused.",
                )
            })?;
            let Ok(outcome) = timeout_at(self.deadline, self.client.send(&request, socket)).await else {
                // A server that was not given the whole timeout has not failed.
                if !was_delayed {
                    attempt.end(true);
                }
                return Err(Failure::new(
                    ToolErrorKind::Timeout,
                    "The server did not answer within the tool's timeout.",
                ));
            };
            // `asked_wait` is `None` if the outcome is final, and otherwise the least time to wait before a retry.
            let (is_server_fault, asked_wait) = match &outcome {
                Ok(response) if is_transient(response) => {
                    (response.status.is_server_error(), Some(retry_after(response).unwrap_or_default()))
                }
                Err(Fault::Unreachable(_)) => (true, Some(Duration::ZERO)),
                _ => (false, None),
            };
            attempt.end(is_server_fault);
            if let Some(asked_wait) = asked_wait
                && let Some(backoff) = delays.next()
            {
                let wait = asked_wait.max(backoff);
                if wait < self.deadline.saturating_duration_since(Instant::now()) {
                    sleep(wait).await;
                    continue;
                }
            }
            return outcome.map_err(|fault| self.explain(server, fault));
        }
    }

    fn explain(&self, server: &str, fault: Fault) -> Failure {
        match fault {
            Fault::Refused(why) => Failure::new(ToolErrorKind::EgressRefused, format!("{why}.")),
            Fault::TooLarge(most) => {
                Failure::new(ToolErrorKind::TooLarge, format!("The response is larger than {most} bytes."))
            }
            Fault::Unreachable(why) if self.client.report().is_some() => Failure::new(
                ToolErrorKind::UpstreamUnavailable,
                format!("The server could not be reached: {why}."),
            ),
            Fault::Unreachable(why) => {
                tracing::warn!("{server} could not be reached: {why}");
                Failure::new(ToolErrorKind::UpstreamUnavailable, "The server could not be reached.")
            }
        }
    }
}

fn no_socket() -> Failure {
    let message = "This tenant's share of outbound connections stayed in use for the tool's whole timeout. \
                   Close some in its jobs or sessions, or try again later.";
    Failure {
        retry_after: Some(Duration::from_secs(1)),
        ..Failure::new(ToolErrorKind::UpstreamUnavailable, message)
    }
}

fn is_transient(response: &Response) -> bool {
    response.status.as_u16() == 429 || response.status.is_server_error()
}

/// Reads `Retry-After`, which is a number of seconds or a date.
pub fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    if let Ok(seconds) = text.parse::<u32>() {
        return Some(Duration::from_secs(seconds.into()));
    }
    let time = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
    time.duration_since(jiff::Timestamp::now()).try_into().ok()
}

/// The failure for a response whose status is not 2xx.
pub fn status_failure(response: &Response) -> Failure {
    let kind = if is_transient(response) {
        ToolErrorKind::UpstreamUnavailable
    } else {
        ToolErrorKind::UpstreamRefused
    };
    Failure {
        retry_after: retry_after(response),
        ..Failure::new(kind, format!("The server answered {}.", response.status))
    }
}

/// `None` unless the body is JSON, of a size that can be held.
pub fn json_of(response: &Response) -> Option<Value> {
    let body = response.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&response.body);
    if crate::document::json_values(body) > MAX_RESPONSE_VALUES {
        return None;
    }
    serde_json::from_slice(body).ok()
}
