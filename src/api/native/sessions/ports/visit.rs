//! How a request reached a session's port, which decides what may pass in each direction.

use crate::http::Peer;
use crate::http::forward::FORWARDED_PROTO;
use crate::services::sessions::Link;
use axum::extract::Request;
use axum::http::header;
use axum::http::uri::Authority;

/// The name of the query parameter that brings a link to a preview host, and of the cookie that then holds it.
pub const LINK_NAME: &str = "cordon_link";

pub struct Visit {
    pub port: u16,
    /// The start of the path, which the server does not see. Empty on a preview host.
    pub prefix: String,
    /// The path and query that the server sees.
    pub target: String,
    pub scheme: &'static str,
    /// The `Host` that the client sent.
    pub host: Option<Authority>,
    /// `None` if the caller is the tenant itself.
    pub link: Option<Link>,
}

impl Visit {
    /// The first `prefix_segments` segments of the path are cordon's own.
    pub fn new(request: &Request, port: u16, prefix_segments: usize, link: Option<Link>) -> Self {
        let path = request.uri().path();
        let end = path.match_indices('/').nth(prefix_segments).map_or(path.len(), |(index, _)| index);
        let (prefix, rest) = if prefix_segments == 0 { ("", path) } else { path.split_at(end) };
        let mut target = if rest.is_empty() { "/" } else { rest }.to_owned();
        if let Some(query) = request.uri().query() {
            target = format!("{target}?{query}");
        }
        let scheme = scheme_of(request).unwrap_or("http");
        Self { port, prefix: prefix.to_owned(), target, scheme, host: host_of(request), link }
    }

    pub fn is_on_api_origin(&self) -> bool {
        !self.prefix.is_empty()
    }
}

pub fn host_of(request: &Request) -> Option<Authority> {
    request.headers().get(header::HOST)?.to_str().ok()?.parse().ok()
}

/// As the client sees it. `None` for a direct client of the Unix socket. A client that lies in
/// `X-Forwarded-Proto` changes only what it is told itself.
pub fn scheme_of(request: &Request) -> Option<&'static str> {
    match request.headers().get(FORWARDED_PROTO) {
        Some(scheme) if scheme == "https" => Some("https"),
        Some(_) => Some("http"),
        None => request.extensions().get::<Peer>()?.scheme,
    }
}
