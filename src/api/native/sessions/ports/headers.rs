//! Decides which headers pass between a client and a session's server, which is hostile.

use super::visit::{LINK_NAME, Visit};
use crate::http::Protocol;
use crate::http::forward::FORWARDED_PROTO;
use crate::job::{Code, Problem};
use axum::http::{HeaderMap, HeaderName, HeaderValue, header};
use axum::response::Response;
use url::{Position, Url};

// In these lists, a name that ends in `-` stands for every name that begins with it.

/// Beside the headers that can carry a key.
const HIDDEN_FROM_SERVER: &[&str] =
    &["authorization", "cordon-", "e2b-", "forwarded", "x-forwarded-", "x-real-ip"];
const NEVER_FROM_SERVER: &[&str] = &[
    // cordon's own.
    "cordon-",
    "idempotent-replayed",
    "ratelimit",
    "ratelimit-",
    "server-timing",
    // Orders to a reverse proxy or a cache in front of cordon.
    "cdn-cache-control",
    "surrogate-control",
    "x-accel-",
    "x-lighttpd-send-file",
    "x-sendfile",
    // These reach beyond one origin, or outlast the session.
    "alt-svc",
    "clear-site-data",
    "expect-ct",
    "nel",
    "public-key-pins",
    "public-key-pins-",
    "report-to",
    "set-cookie2",
    "strict-transport-security",
    // A browser would ask for a password, and then send it with later requests to this origin.
    "www-authenticate",
];
/// Each changes what a browser keeps for the whole origin, or has it send a request there.
const NOT_ON_API_ORIGIN: &[&str] = &[
    "accept-ch",
    "access-control-allow-credentials",
    "access-control-allow-private-network",
    "content-location",
    "content-security-policy",
    "content-security-policy-",
    "critical-ch",
    "link",
    "origin-agent-cluster",
    "refresh",
    "reporting-endpoints",
    "sec-session-",
    "secure-session-",
    "service-worker-allowed",
    "set-cookie",
    "set-login",
    "speculation-rules",
    "use-as-dictionary",
];
/// Without `allow-same-origin`, a page's origin is `null`, whatever its URL.
const SANDBOX: &str = "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads";
/// On every reply from a session's server, and on none of cordon's own.
const FROM_PORT: &str = "cordon-port";

pub fn filter_request(headers: &mut HeaderMap, visit: &Visit) -> Result<(), Problem> {
    remove_all(headers, HIDDEN_FROM_SERVER);
    remove_all(headers, Protocol::DEFAULT.key_headers);
    let cookies = cookies_in(headers);
    headers.remove(header::COOKIE);
    if headers.get(header::REFERER).is_some_and(|url| text_of(url).contains(LINK_NAME)) {
        headers.remove(header::REFERER);
    }
    let mut added = vec![(FORWARDED_PROTO, visit.scheme.to_owned())];
    if let Some(host) = &visit.host {
        added.push(("x-forwarded-host", host.to_string()));
    }
    if visit.is_on_api_origin() {
        // Development servers refuse host names that they do not know.
        added.push(("host", format!("localhost:{}", visit.port)));
        added.push(("x-forwarded-prefix", visit.prefix.clone()));
    } else {
        let own: Vec<String> = cookies.into_iter().filter(|cookie| name_of(cookie) != LINK_NAME).collect();
        if !own.is_empty() {
            added.push(("cookie", own.join("; ")));
        }
    }
    for (name, value) in added {
        headers.insert(name, HeaderValue::try_from(value).map_err(Problem::fault)?);
    }
    Ok(())
}

pub fn filter_reply(response: &mut Response, visit: &Visit) -> Result<(), Problem> {
    confine_location(response, visit)?;
    let headers = response.headers_mut();
    remove_all(headers, NEVER_FROM_SERVER);
    if visit.is_on_api_origin() {
        remove_all(headers, NOT_ON_API_ORIGIN);
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(SANDBOX));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        // A link's token is in the page's URL.
        headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
        if visit.link.is_some() {
            // A sandboxed page needs this to load its own modules. Only those who have the link can use it.
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        } else {
            remove_all(headers, &["access-control-"]);
        }
    } else {
        keep_host_only_cookies(headers);
    }
    // A shared cache would give the reply to callers who have neither key nor link.
    headers.append(header::CACHE_CONTROL, HeaderValue::from_static("private"));
    headers.insert(FROM_PORT, visit.port.into());
    Ok(())
}

/// Each as `NAME=VALUE`.
pub fn cookies_in(headers: &HeaderMap) -> Vec<String> {
    let mut cookies = Vec::new();
    for line in headers.get_all(header::COOKIE) {
        cookies.extend(text_of(line).split(';').map(|cookie| cookie.trim().to_owned()));
    }
    cookies.retain(|cookie| !cookie.is_empty());
    cookies
}

fn text_of(value: &HeaderValue) -> String {
    String::from_utf8_lossy(value.as_bytes()).into_owned()
}

/// Of a cookie, or of one of its attributes.
fn name_of(pair: &str) -> &str {
    pair.split('=').next().unwrap_or_default().trim()
}

fn remove_all(headers: &mut HeaderMap, list: &[&str]) {
    let is_listed = |name: &&HeaderName| {
        let name = name.as_str();
        list.iter().any(|entry| name == *entry || (entry.ends_with('-') && name.starts_with(entry)))
    };
    let listed: Vec<HeaderName> = headers.keys().filter(is_listed).cloned().collect();
    for name in listed {
        headers.remove(name);
    }
}

/// A cookie with a `Domain` would be sent to other sessions' hosts too.
fn keep_host_only_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<HeaderValue> = headers.get_all(header::SET_COOKIE).iter().cloned().collect();
    headers.remove(header::SET_COOKIE);
    for cookie in cookies {
        let text = text_of(&cookie);
        let has_domain =
            text.split(';').skip(1).any(|attribute| name_of(attribute).eq_ignore_ascii_case("domain"));
        if !has_domain && name_of(&text) != LINK_NAME {
            headers.append(header::SET_COOKIE, cookie);
        }
    }
}

/// A client that follows a redirect sends its key again, to an API route or to a stranger's host. So a
/// redirect stays beneath the port's prefix. Only a link's visitor on a preview host may be sent elsewhere.
fn confine_location(response: &mut Response, visit: &Visit) -> Result<(), Problem> {
    let Some(location) = response.headers_mut().remove(header::LOCATION) else { return Ok(()) };
    if let Some(path) = path_on_server(&text_of(&location), visit) {
        // A path that begins with two slashes would be read as a host name.
        let prefix = if visit.prefix.is_empty() && path.starts_with("//") { "/." } else { &visit.prefix };
        let confined = HeaderValue::try_from(format!("{prefix}{path}")).map_err(Problem::fault)?;
        response.headers_mut().insert(header::LOCATION, confined);
    } else if visit.link.is_some() && !visit.is_on_api_origin() {
        response.headers_mut().insert(header::LOCATION, location);
    } else if response.status().is_redirection() {
        let detail = format!(
            "port {} in the session redirects to another site, which only a link to a preview host allows",
            visit.port
        );
        return Err(Problem::new(Code::BadGateway, detail));
    }
    Ok(())
}

/// With its `..` segments resolved, and with its query and fragment. `None` if `location` is on another server.
fn path_on_server(location: &str, visit: &Visit) -> Option<String> {
    let requested = Url::parse(&format!("http://localhost:{}{}", visit.port, visit.target)).ok()?;
    let url = requested.join(location).ok()?;
    let is_loopback = matches!(url.host_str()?, "localhost" | "127.0.0.1" | "0.0.0.0" | "[::1]")
        && url.port_or_known_default() == Some(visit.port);
    let is_public =
        visit.host.as_ref().is_some_and(|host| *host == url[Position::BeforeHost..Position::AfterPort]);
    if !matches!(url.scheme(), "http" | "https") || !(is_loopback || is_public) {
        return None;
    }
    let path = &url[Position::BeforePath..];
    // A server that heeds `X-Forwarded-Prefix` has added the prefix itself.
    match path.strip_prefix(&visit.prefix) {
        Some(rest) if rest.starts_with('/') => Some(rest.to_owned()),
        _ => Some(path.to_owned()),
    }
}
