//! Passes a request to a port in a session, once its caller is known.

use super::super::found::{Found, announce_loss};
use super::headers::{filter_reply, filter_request};
use super::visit::Visit;
use crate::http::body::Named;
use crate::http::relay::{Relay, Upstream};
use crate::job::Problem;
use crate::services::sessions::Tunnel;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;

/// `/v1/sessions/{id}/ports/{port}`
const PREFIX_SEGMENTS: usize = 5;

#[derive(Deserialize)]
pub struct Port {
    port: u16,
}

pub async fn by_path(found: Found, Named(Port { port }): Named<Port>, request: Request) -> Response {
    let visit = Visit::new(&request, port, PREFIX_SEGMENTS, None);
    let mut response = pass_to_port(&found, visit, request).await.into_response();
    announce_loss(&found.open, &mut response);
    response
}

pub async fn pass_to_port(found: &Found, visit: Visit, request: Request) -> Result<Response, Problem> {
    let Found { sessions, caller, open } = found;
    sessions.queue.check_open()?;
    let mut relay = Relay::new(request)?;
    *relay.request.uri_mut() = visit.target.parse().map_err(|_| Problem::invalid("path", "is not valid"))?;
    filter_request(relay.request.headers_mut(), &visit)?;
    let stream: Tunnel = sessions.dial(caller, open, visit.port).await?;

    let (sessions, link) = (sessions.clone(), visit.link.clone());
    let cut_off = async move {
        let Some(link) = link else { return sessions.queue.closed().await };
        tokio::select! {
            () = sessions.queue.closed() => {}
            () = sessions.end_of_link(&link) => {}
        }
    };
    let name = format!("port {} in the session", visit.port);
    let head_timeout = caller.config.sessions.port_timeout;
    let mut response = relay.send(Upstream { stream, name, head_timeout, cut_off }).await?;
    filter_reply(&mut response, &visit)?;
    Ok(response)
}
