//! Host names beneath `sessions.preview_domain`.

use crate::config::Config;
use axum::extract::Request;
use axum::http::header;
use axum::http::uri::Authority;

/// This one name leads to the daemon's own routes, since E2B's SDKs look for them there.
const API: &str = "api";

/// What comes before the domain in the request's `Host`, in lower case.
pub fn preview_subdomain(config: &Config, request: &Request) -> Option<String> {
    let domain = config.sessions.preview_domain.as_deref()?;
    let host: Authority = request.headers().get(header::HOST)?.to_str().ok()?.parse().ok()?;
    let host = host.host().to_ascii_lowercase();
    let subdomain = host.trim_end_matches('.').strip_suffix(domain)?.strip_suffix('.')?;
    if subdomain == API { None } else { Some(subdomain.to_owned()) }
}
