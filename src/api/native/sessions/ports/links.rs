//! Makes links to a session's ports, and serves those that are paths on the API's origin.

use super::super::found::Found;
use super::serve::pass_to_port;
use super::visit::{LINK_NAME, Visit, host_of, scheme_of};
use crate::http::body::{JsonBody, Named};
use crate::http::relay::Relay;
use crate::http::{Peer, forward};
use crate::job::{Code, Problem};
use crate::services::Refusals;
use crate::services::sessions::{Link, LinkRequest, Sessions};
use axum::Json;
use axum::extract::{FromRequest, Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use url::Url;

/// `/v1/links/{token}`
const PREFIX_SEGMENTS: usize = 3;

#[derive(Serialize, JsonSchema)]
pub struct LinkView {
    /// Whoever has it can reach the port.
    url: String,
    expires_at: String,
}

#[derive(Deserialize)]
pub struct Token {
    token: String,
}

pub async fn make(
    Found { sessions, caller, open }: Found,
    request: Request,
) -> Result<(StatusCode, Json<LinkView>), Problem> {
    let base = base_url(&sessions, &request).ok_or_else(|| {
        Problem::new(
            Code::Conflict,
            "this daemon has no address for browsers; the operator can set server.advertise",
        )
    })?;
    let JsonBody(wanted) = JsonBody::<LinkRequest>::from_request(request, &()).await?;
    let link = sessions.make_link(&caller, &open, wanted).await?;
    let url = match &caller.config.sessions.preview_domain {
        Some(domain) => {
            let own_port = base.port().map(|port| format!(":{port}")).unwrap_or_default();
            let host = format!("{}-{}.{domain}{own_port}", link.port, link.session);
            format!("{}://{host}/?{LINK_NAME}={}", base.scheme(), link.token())
        }
        None => format!("{}/v1/links/{}/", base.as_str().trim_end_matches('/'), link.token()),
    };
    Ok((StatusCode::CREATED, Json(LinkView { url, expires_at: link.expires_at() })))
}

/// The address that the caller used, unless that is the Unix socket.
fn base_url(sessions: &Sessions, request: &Request) -> Option<Url> {
    match (scheme_of(request), host_of(request)) {
        (Some(scheme), Some(host)) => format!("{scheme}://{host}").parse().ok(),
        _ => sessions.advertised_url()?.parse().ok(),
    }
}

pub async fn follow(
    State(sessions): State<Arc<Sessions>>,
    State(refusals): State<Arc<Refusals>>,
    Named(Token { token }): Named<Token>,
    request: Request,
) -> Result<Response, Problem> {
    let Some(link) = Link::parse(&token) else { return Err(refuse(&refusals, &request)) };
    let Some(found) = session_of(&sessions, &link, &request)? else {
        return send_elsewhere(&sessions, &refusals, &link, request).await;
    };
    pass_to_port(&found, Visit::new(&request, link.port, PREFIX_SEGMENTS, Some(link)), request).await
}

/// `None` if the link opens nothing on this daemon. Otherwise the connection now counts as its tenant's.
pub fn session_of(
    sessions: &Arc<Sessions>,
    link: &Link,
    request: &Request,
) -> Result<Option<Found>, Problem> {
    let Some((caller, open)) = sessions.check_link(link) else { return Ok(None) };
    if let Some(peer) = request.extensions().get::<Peer>() {
        peer.connection.assign_to(&caller.tenant)?;
    }
    Ok(Some(Found { sessions: sessions.clone(), caller, open }))
}

/// For a link that opens nothing here. Only the daemon that has its session can check the signature.
pub async fn send_elsewhere(
    sessions: &Arc<Sessions>,
    refusals: &Refusals,
    link: &Link,
    request: Request,
) -> Result<Response, Problem> {
    if link.time_left().is_zero() || sessions.snapshot.get().caller(&link.tenant).is_none() {
        return Err(refuse(refusals, &request));
    }
    if let Some(owner) =
        forward::destination(sessions, &link.tenant, &link.session, request.headers()).await?
    {
        return forward::send(sessions, &link.tenant, owner, Relay::new(request)?).await;
    }
    if sessions.other_daemon_with(&link.tenant, &link.session).await?.is_some() {
        // The caller has proved nothing, so it is not told that daemon's address.
        let detail = "this link's session is on another daemon; the operator can set sessions.forward";
        return Err(Problem::new(Code::WrongNode, detail));
    }
    Err(refuse(refusals, &request))
}

/// A bad link is audited as a bad key is.
pub fn refuse(refusals: &Refusals, request: &Request) -> Problem {
    let problem = Link::refusal();
    let peer = request.extensions().get::<Peer>().map_or("", |peer| &peer.name);
    refusals.record_failed_login(peer, "/v1/links/{token}", problem.code);
    problem
}
