//! Finds out who is calling, and audits failed logins and refusals, for every route.

use super::browsers;
use super::connection::Peer;
use super::reply::Refused;
use super::route::Needs;
use crate::config::Role;
use crate::job::{Code, Problem};
use crate::layers::Caller;
use crate::services::{CurrentSnapshot, Refusals};
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::{Engine, engine::general_purpose::STANDARD};
use std::sync::Arc;

/// The state of [`require`] for one route.
#[derive(Clone)]
pub struct Authenticator {
    pub snapshot: Arc<CurrentSnapshot>,
    pub refusals: Arc<Refusals>,
    pub needs: Needs,
    pub key_headers: &'static [&'static str],
}

/// A caller whom earlier middleware has identified by other means than a key.
#[derive(Clone)]
pub struct Identified(pub Caller);

/// Runs before the body is read, and gives the request its [`Caller`], unless it comes from a scraper.
pub async fn require(
    State(authenticator): State<Authenticator>,
    route: MatchedPath,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if authenticator.needs == Needs::Scraper && authenticator.is_scraper(request.headers()) {
        return Ok(next.run(request).await);
    }
    let route = route.as_str();
    let peer = request.extensions().get::<Peer>();
    let identified = match request.extensions().get::<Identified>() {
        Some(Identified(caller)) => Ok(caller.clone().with_peer(peer.map(|peer| &*peer.name))),
        None => authenticator.identify(request.headers(), peer),
    };
    let caller = match identified {
        Ok(caller) => caller,
        Err(problem) => {
            let peer = peer.map_or("", |peer| &peer.name);
            authenticator.refusals.record_failed_login(peer, route, problem.code);
            return Err(problem);
        }
    };
    let allowed = authorize(&caller, authenticator.needs);
    request.extensions_mut().insert(caller.clone());
    let response = match allowed {
        Ok(()) => next.run(request).await,
        Err(problem) => problem.into_response(),
    };
    if let Some(Refused { code, user }) = response.extensions().get() {
        authenticator.refusals.record(&caller, user.as_deref(), route, *code);
    }
    Ok(response)
}

impl Authenticator {
    fn is_scraper(&self, headers: &HeaderMap) -> bool {
        given_key(headers, self.key_headers)
            .is_some_and(|key| self.snapshot.get().config.is_scraper_key(&key))
    }

    pub fn identify(&self, headers: &HeaderMap, peer: Option<&Peer>) -> Result<Caller, Problem> {
        let snapshot = self.snapshot.get();
        let key = given_key(headers, self.key_headers);
        let unauthorized = || {
            let detail = match &key {
                Some(key) if snapshot.config.is_scraper_key(key) => "a scraper's key opens only /metrics",
                Some(_) => "the key is not valid",
                None => "the request has no bearer key",
            };
            Problem::new(Code::Unauthorized, detail)
        };
        let mut caller = match peer.and_then(|peer| peer.keyless) {
            Some(index) => {
                let listener = snapshot.config.listeners.get(index).ok_or_else(unauthorized)?;
                let caller = snapshot.caller_even_if_suspended(listener.tenant.get_ref())?;
                // With no key to prove otherwise, the request could come from a web page.
                browsers::check_host(headers, &listener.hosts)?;
                browsers::check_origin(headers, &listener.hosts, &listener.origins)?;
                caller
            }
            None => snapshot.caller_with_key(key.as_ref().ok_or_else(unauthorized)?)?,
        };
        caller.origin.peer = peer.map(|peer| peer.name.to_string());
        Ok(caller)
    }
}

pub fn authorize(caller: &Caller, needs: Needs) -> Result<(), Problem> {
    caller.check_not_suspended()?;
    match needs {
        Needs::Permission(name) => caller.require(name),
        Needs::Admin if caller.tenant.role != Role::Admin => {
            Err(Problem::new(Code::Forbidden, "only an admin may do this"))
        }
        Needs::Scraper if caller.config.metrics.is_some() && caller.tenant.role != Role::Admin => {
            Err(Problem::new(Code::Forbidden, "only an admin, or a key in [metrics], may read the metrics"))
        }
        Needs::Nothing | Needs::Key | Needs::Admin | Needs::Scraper => Ok(()),
    }
}

/// The first of: a bearer token, one of `key_headers`, and the password of Basic authentication.
pub fn given_key(headers: &HeaderMap, key_headers: &[&str]) -> Option<Vec<u8>> {
    if let Some(token) = credentials(headers, "Bearer ") {
        return Some(token.to_vec());
    }
    for name in key_headers {
        if let Some(key) = headers.get(*name) {
            return Some(key.as_bytes().to_vec());
        }
    }
    let user_and_password = STANDARD.decode(credentials(headers, "Basic ")?).ok()?;
    Some(user_and_password.splitn(2, |byte| *byte == b':').nth(1)?.to_vec())
}

/// The rest of the `Authorization` header, if it begins with `scheme`.
fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a [u8]> {
    let (start, rest) = headers.get(header::AUTHORIZATION)?.as_bytes().split_at_checked(scheme.len())?;
    if start.eq_ignore_ascii_case(scheme.as_bytes()) { Some(rest.trim_ascii()) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_read_only_from_the_headers_that_the_protocol_names() {
        let mut headers = HeaderMap::new();
        headers.insert("x-auth-token", "own".parse().unwrap());
        assert_eq!(given_key(&headers, &["x-api-key"]), None);
        assert_eq!(given_key(&headers, &["x-auth-token"]), Some(b"own".to_vec()));
        headers.insert(header::AUTHORIZATION, "bearer first".parse().unwrap());
        assert_eq!(given_key(&headers, &["x-auth-token"]), Some(b"first".to_vec()));
    }
}
