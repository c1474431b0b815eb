//! Passes a session's requests on to the daemon that has it, where `sessions.forward` is set.
//!
//! That daemon checks the caller's key or link itself, and applies every limit.

use super::auth::{Authenticator, Identified, authorize};
use super::connection::Peer;
use super::relay::{Relay, Upstream};
use crate::egress::{self, Client, Fault};
use crate::job::{Code, Problem};
use crate::services::sessions::{DirectoryEntry, OtherDaemon, Sessions};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::future::try_join_all;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;
use url::{Position, Url};

/// Marks a request that has been forwarded. It is never forwarded again, so there can be no loop.
const FORWARDED: &str = "cordon-forwarded";
/// Stands in for a key, which a keyless listener's requests lack. It opens one session, or one tenant's list.
const FORWARDING_TOKEN: &str = "cordon-forwarding-token";
pub const FORWARDED_PROTO: &str = "x-forwarded-proto";
const LIST_PATH: &str = "/v1/sessions";
const LIST_TIMEOUT: Duration = Duration::from_secs(15);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// Middleware for forwardable routes. A request that it does not forward, whatever the reason,
/// goes on to be served or refused here.
pub async fn to_owner(
    State((authenticator, sessions)): State<(Authenticator, Arc<Sessions>)>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if !sessions.snapshot.get().config.sessions.forward {
        return Ok(next.run(request).await);
    }
    let id = request.uri().path().split('/').nth(3).unwrap_or_default().to_owned();
    let is_list = request.uri().path() == LIST_PATH;
    if let Some(token) = request.headers().get(FORWARDING_TOKEN) {
        let caller = if is_list {
            sessions.caller_with_listing_token(token.as_bytes())
        } else {
            sessions.caller_with_forwarding_token(&id, token.as_bytes())
        };
        if let Some(caller) = caller {
            request.extensions_mut().insert(Identified(caller));
        }
        return Ok(next.run(request).await);
    }
    if is_list {
        return Ok(next.run(request).await);
    }
    let peer = request.extensions().get::<Peer>().cloned();
    let caller = match authenticator.identify(request.headers(), peer.as_ref()) {
        Ok(caller) if authorize(&caller, authenticator.needs).is_ok() => caller,
        _ => return Ok(next.run(request).await),
    };
    let Some(owner) = destination(&sessions, caller.tenant.name(), &id, request.headers()).await? else {
        return Ok(next.run(request).await);
    };
    let mut is_keyless = false;
    if let Some(peer) = peer {
        peer.connection.assign_to(&caller.tenant)?;
        is_keyless = peer.keyless.is_some();
    }
    let mut relay = Relay::new(request)?;
    if is_keyless && let Some(token) = &owner.forwarding_token {
        relay.request.headers_mut().insert(FORWARDING_TOKEN, token.parse().map_err(Problem::fault)?);
    }
    send(&sessions, caller.tenant.name(), owner, relay).await
}

/// The daemon to which a request for this session should be forwarded, if there is one.
pub async fn destination(
    sessions: &Sessions,
    tenant: &str,
    id: &str,
    headers: &HeaderMap,
) -> Result<Option<OtherDaemon>, Problem> {
    if !sessions.snapshot.get().config.sessions.forward || headers.contains_key(FORWARDED) {
        return Ok(None);
    }
    sessions.other_daemon_with(tenant, id).await
}

pub async fn send(
    sessions: &Arc<Sessions>,
    tenant: &str,
    owner: OtherDaemon,
    mut relay: Relay,
) -> Result<Response, Problem> {
    sessions.queue.check_open()?;
    // A stop gives this request the same grace period as a job that runs here.
    let _under_way = sessions.shutdown.tasks.token();
    address_to(&owner, &mut relay.request)?;
    crate::trace::propagate(relay.request.headers_mut());
    let client = Client::trusting(tenant);
    let socket = client.sockets().try_acquire(1).ok_or_else(|| {
        unavailable("this tenant has as many connections open through this daemon as it may have".to_owned())
    })?;
    let connected = tokio::time::timeout(CONNECT_TIMEOUT, client.connect(&owner.url)).await;
    let stream = match connected.unwrap_or_else(|_| Err(Fault::Unreachable("it timed out".to_owned()))) {
        Ok(stream) => stream,
        Err(fault) => {
            tracing::warn!("cannot forward a request to {}: {fault:?}", owner.url);
            let detail = "the daemon that has this session cannot be reached; check its server.advertise";
            return Err(unavailable(detail.to_owned()));
        }
    };
    let sessions = sessions.clone();
    let cut_off = async move {
        let _held = (client, socket);
        sessions.shutdown.interrupt.run_until_cancelled(sessions.death_of(&owner)).await;
    };
    let name = "the daemon that has this session".to_owned();
    // A run is answered only when it ends, and its owner enforces its timeout.
    let upstream = Upstream { stream, name, head_timeout: Duration::MAX, cut_off };
    relay.send(upstream).await.map_err(|problem| unavailable(problem.detail))
}

/// Every other daemon's reply to `GET /v1/sessions` with this query. If one fails, so does the whole, since
/// a client would take a partial list for a complete one.
pub async fn list_elsewhere(
    sessions: &Sessions,
    tenant: &str,
    query: Option<&str>,
    headers: &HeaderMap,
) -> Result<Vec<Value>, Problem> {
    if headers.contains_key(FORWARDED) {
        return Ok(Vec::new());
    }
    let daemons = sessions.other_daemons(tenant).await?;
    try_join_all(daemons.iter().map(|daemon| async move {
        let page = tokio::time::timeout(LIST_TIMEOUT, fetch_list(daemon, tenant, query)).await;
        page.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(|error| {
            tracing::warn!("cannot list the sessions of {}: {error}", daemon.url);
            unavailable("another daemon did not list its sessions; the log says which, and why".to_owned())
        })
    }))
    .await
}

async fn fetch_list(daemon: &DirectoryEntry, tenant: &str, query: Option<&str>) -> anyhow::Result<Value> {
    let mut url = Url::parse(&format!("{}{LIST_PATH}", daemon.url.trim_end_matches('/')))?;
    url.set_query(query);
    let mut headers = HeaderMap::new();
    headers.insert(FORWARDED, HeaderValue::from_static("true"));
    headers.insert(FORWARDING_TOKEN, daemon.listing_token.parse()?);
    let request = egress::Request { method: Method::GET, url, headers, body: Default::default() };
    let client = Client::trusting(tenant);
    let socket = client.sockets().acquire(1).await;
    let reply = client.send(&request, socket).await.map_err(|fault| anyhow::anyhow!("{fault:?}"))?;
    anyhow::ensure!(reply.status.is_success(), "it answered {}", reply.status);
    Ok(serde_json::from_slice(&reply.body)?)
}

/// `Host` stays as the client sent it, since links and preview hosts depend on it.
fn address_to(owner: &OtherDaemon, request: &mut Request) -> Result<(), Problem> {
    let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
    let target = format!("{}{target}", owner.url.path().trim_end_matches('/'));
    *request.uri_mut() = target.parse().map_err(Problem::fault)?;
    let scheme = request.extensions().get::<Peer>().and_then(|peer| peer.scheme);
    let headers = request.headers_mut();
    headers.insert(FORWARDED, HeaderValue::from_static("true"));
    match scheme {
        Some(scheme) => {
            headers.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static(scheme));
        }
        // A client of the Unix socket names no real host, unless it is a reverse proxy.
        None if !headers.contains_key(FORWARDED_PROTO)
            && headers.get(header::HOST).is_none_or(is_localhost) =>
        {
            let authority = &owner.url[Position::BeforeHost..Position::AfterPort];
            headers.insert(header::HOST, authority.parse().map_err(Problem::fault)?);
        }
        None => {}
    }
    Ok(())
}

fn is_localhost(host: &HeaderValue) -> bool {
    host == "localhost"
}

fn unavailable(detail: String) -> Problem {
    Problem::new(Code::Unavailable, detail).retry_after(Duration::from_secs(1))
}
