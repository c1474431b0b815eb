//! Preview hosts, `PORT-ID.DOMAIN`, which give each port of each session an origin of its own.

use super::super::found::Found;
use super::headers::cookies_in;
use super::links::{refuse, send_elsewhere, session_of};
use super::serve::pass_to_port;
use super::visit::{LINK_NAME, Visit, host_of};
use crate::config::roles::CODE;
use crate::http::relay::Relay;
use crate::http::{Identified, Peer, Protocol, forward, given_key, preview_subdomain};
use crate::job::{Code, Problem};
use crate::layers::Caller;
use crate::services::Services;
use crate::services::sessions::Link;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use std::sync::Arc;

/// Stands for a route in the audit log.
const ROUTE: &str = "preview host";

/// Takes every request for a host beneath `sessions.preview_domain` before `api` can see it.
pub fn with_preview_hosts(api: Router, services: &Arc<Services>) -> Router {
    Router::new().fallback_service(api).layer(from_fn_with_state(services.clone(), by_host))
}

async fn by_host(State(services): State<Arc<Services>>, mut request: Request, next: Next) -> Response {
    let subdomain = preview_subdomain(&services.snapshot.get().config, &request);
    match subdomain {
        Some(subdomain) => serve(&services, &subdomain, request).await.into_response(),
        None => {
            // A token that was checked for a preview host opens no route, even if a reload has just changed the domain.
            request.extensions_mut().remove::<Identified>();
            next.run(request).await
        }
    }
}

async fn serve(services: &Services, subdomain: &str, request: Request) -> Result<Response, Problem> {
    let unknown = || Problem::new(Code::NotFound, "Host: a preview host's name begins with PORT-SESSION");
    let (port, id) = subdomain.split_once('-').ok_or_else(unknown)?;
    let port: u16 = port.parse().map_err(|_| unknown())?;
    let link_to_here =
        |token: &str| Link::parse(token).filter(|link| link.port == port && link.session == id);

    if let Some(token) = request.uri().query().unwrap_or_default().split('&').find_map(token_in) {
        let link = link_to_here(token).ok_or_else(|| refuse(&services.refusals, &request))?;
        if session_of(&services.sessions, &link, &request)?.is_none() {
            return send_elsewhere(&services.sessions, &services.refusals, &link, request).await;
        }
        return Ok(exchange_for_cookie(&link, &Visit::new(&request, port, 0, None)));
    }
    if let Some(Identified(caller)) = request.extensions().get().cloned() {
        return serve_tenant(services, caller, id, port, request).await;
    }
    let refusal = match caller_with_key(services, &request) {
        Ok(caller) => return serve_tenant(services, caller, id, port, request).await,
        Err(refusal) => refusal,
    };
    // There can be several, since a page on a sibling host can set cookies for the whole domain.
    let cookies = cookies_in(request.headers());
    let links: Vec<Link> = cookies.iter().filter_map(|cookie| link_to_here(token_in(cookie)?)).collect();
    let Some(first) = links.first() else {
        let peer = request.extensions().get::<Peer>().map_or("", |peer| &peer.name);
        services.refusals.record_failed_login(peer, ROUTE, Code::Unauthorized);
        return Err(refusal);
    };
    check_not_from_another_page(&request)?;
    for link in &links {
        if let Some(found) = session_of(&services.sessions, link, &request)? {
            return pass_to_port(&found, Visit::new(&request, port, 0, Some(link.clone())), request).await;
        }
    }
    send_elsewhere(&services.sessions, &services.refusals, first, request).await
}

/// `pair` is a cookie, or a parameter of a query.
fn token_in(pair: &str) -> Option<&str> {
    pair.strip_prefix(LINK_NAME)?.strip_prefix('=')
}

/// A keyless listener's tenant does not count here, since any web page can name a preview host.
fn caller_with_key(services: &Services, request: &Request) -> Result<Caller, Problem> {
    let snapshot = services.snapshot.get();
    let key = given_key(request.headers(), Protocol::DEFAULT.key_headers).ok_or_else(|| {
        Problem::new(Code::Unauthorized, "a preview host needs its tenant's key, or a link")
    })?;
    snapshot.caller_with_key(&key)
}

async fn serve_tenant(
    services: &Services,
    caller: Caller,
    id: &str,
    port: u16,
    request: Request,
) -> Result<Response, Problem> {
    let caller = caller.with_peer(request.extensions().get::<Peer>().map(|peer| &*peer.name));
    let (sessions, tenant) = (services.sessions.clone(), caller.tenant.name());
    if let Err(problem) = caller.require(CODE) {
        services.refusals.record(&caller, None, ROUTE, problem.code);
        return Err(problem);
    }
    if let Some(peer) = request.extensions().get::<Peer>() {
        peer.connection.assign_to(&caller.tenant)?;
    }
    if let Some(owner) = forward::destination(&sessions, tenant, id, request.headers()).await? {
        return forward::send(&sessions, tenant, owner, Relay::new(request)?).await;
    }
    let visit = Visit::new(&request, port, 0, None);
    let path_on_api = format!("/v1/sessions/{id}/ports/{port}{}", visit.target);
    let open = sessions.find(&caller, id, &path_on_api).await?;
    pass_to_port(&Found { sessions, caller, open }, visit, request).await
}

/// Redirects to the same URL without the link, which from then on is in a cookie that scripts cannot read.
fn exchange_for_cookie(link: &Link, visit: &Visit) -> Response {
    let (path, query) = visit.target.split_once('?').unwrap_or((&visit.target, ""));
    // With two slashes at its start, the path would be read as a host name.
    let mut location = format!("/{}", path.trim_start_matches(['/', '\\']));
    let others: Vec<&str> = query.split('&').filter(|pair| token_in(pair).is_none()).collect();
    if !others.is_empty() {
        location = format!("{location}?{}", others.join("&"));
    }
    // A partitioned cookie also works in another site's frame, but browsers take it only over HTTPS.
    let scope = if visit.scheme == "https" { "Secure; SameSite=None; Partitioned" } else { "SameSite=Lax" };
    let seconds = link.time_left().as_secs() + 1;
    let cookie = format!("{LINK_NAME}={}; Path=/; Max-Age={seconds}; HttpOnly; {scope}", link.token());
    let headers = [
        (header::LOCATION, location),
        (header::SET_COOKIE, cookie),
        (header::CACHE_CONTROL, "no-store".to_owned()),
    ];
    (StatusCode::TEMPORARY_REDIRECT, headers).into_response()
}

/// To a browser all preview hosts are one site, so it sends this host's cookie with requests from other
/// sessions' pages. Those may navigate to this host, and no more.
fn check_not_from_another_page(request: &Request) -> Result<(), Problem> {
    let headers = request.headers();
    let is_allowed = match headers.get(header::ORIGIN) {
        Some(origin) if origin != "null" => {
            let authority = origin.to_str().unwrap_or_default().split_once("://").unwrap_or_default().1;
            host_of(request).is_some_and(|host| host == *authority)
        }
        origin => match headers.get("sec-fetch-site") {
            Some(site) if site == "same-origin" || site == "none" => true,
            Some(_) => {
                request.method() == Method::GET
                    && headers.get("sec-fetch-mode").is_some_and(|mode| mode == "navigate")
            }
            None => origin.is_none(),
        },
    };
    if is_allowed {
        return Ok(());
    }
    Err(Problem::new(Code::Forbidden, "Origin: only a preview host's own pages may use its cookie"))
}
