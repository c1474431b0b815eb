//! `http_request` and `graphql`: requests to addresses that the caller chose, each hop under the egress rules.

use super::upstream::{json_of, status_failure};
use super::{BuiltIn, Failure, HttpCaller, ToolErrorKind, template};
use crate::egress::{Request, Response};
use crate::job::quoted;
use base64::{Engine, engine::general_purpose::STANDARD};
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::{Method, StatusCode};
use serde_json::{Map, Value, json};
use url::Url;

const MAX_REDIRECTS: usize = 5;
/// Headers that describe the connection, which a caller may not set.
const RESERVED_HEADERS: [&str; 8] = [
    "host",
    "content-length",
    "transfer-encoding",
    "connection",
    "upgrade",
    "te",
    "expect",
    "accept-encoding",
];
/// The headers that follow a redirect to another origin. Any other may be a credential.
const CROSS_ORIGIN_HEADERS: [HeaderName; 4] =
    [header::ACCEPT, header::ACCEPT_LANGUAGE, header::CONTENT_TYPE, header::USER_AGENT];

pub fn only_reads(which: BuiltIn, arguments: &Value) -> bool {
    match which {
        BuiltIn::Graphql => arguments["query"].as_str().is_some_and(|query| {
            !query.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').any(|word| word == "mutation")
        }),
        _ => matches!(arguments["method"].as_str(), Some("GET" | "HEAD" | "OPTIONS")),
    }
}

impl HttpCaller {
    pub async fn http_request(&self, tenant: &str, arguments: &Value) -> Result<Value, Failure> {
        let method = arguments["method"].as_str().and_then(|method| method.parse().ok()).unwrap_or_default();
        let (url, response) = self
            .send_following_redirects(tenant, build_request(method, arguments, &arguments["body"])?)
            .await?;
        let mut headers = Map::new();
        for name in response.headers.keys() {
            let values: Vec<_> = response
                .headers
                .get_all(name)
                .iter()
                .map(|value| String::from_utf8_lossy(value.as_bytes()))
                .collect();
            headers.insert(name.to_string(), values.join(", ").into());
        }
        let mut result =
            json!({ "status": response.status.as_u16(), "url": url.as_str(), "headers": headers });
        let structured = json_of(&response).filter(|body| body.is_object() || body.is_array());
        match (structured, std::str::from_utf8(&response.body)) {
            (Some(body), _) => result["body"] = body,
            (_, Ok(text)) => result["body"] = text.into(),
            _ => {
                result["body"] = String::from_utf8_lossy(&response.body).into();
                result["body_base64"] = STANDARD.encode(&response.body).into();
            }
        }
        match status_failure(&response) {
            failure if failure.kind == ToolErrorKind::UpstreamUnavailable => Err(failure.with(result)),
            _ => Ok(result),
        }
    }

    pub async fn graphql(&self, tenant: &str, arguments: &Value) -> Result<Value, Failure> {
        let body = template::json(
            &json!({ "query": "{query}", "variables": "{variables}", "operationName": "{operation_name}" }),
            arguments,
        );
        let (_, response) = self
            .send_following_redirects(
                tenant,
                build_request(Method::POST, arguments, &body.unwrap_or_default())?,
            )
            .await?;
        let reply = json_of(&response).filter(|reply| reply.get("data").or(reply.get("errors")).is_some());
        let result = reply.map(|reply| {
            let errors = reply["errors"].as_array().cloned().unwrap_or_default();
            json!({ "data": reply["data"], "errors": errors })
        });
        if !response.status.is_success() {
            return Err(Failure { result: result.map(Box::new), ..status_failure(&response) });
        }
        let Some(result) = result else {
            return Err(Failure::new(
                ToolErrorKind::InvalidResult,
                "The server's answer is not GraphQL; check the url.",
            ));
        };
        if result["data"].is_null() {
            let message = "The server refused the query; the result's errors say why.";
            return Err(Failure::new(ToolErrorKind::UpstreamRefused, message).with(result));
        }
        Ok(result)
    }

    /// Returns the final URL and its response.
    async fn send_following_redirects(
        &self,
        tenant: &str,
        mut request: Request,
    ) -> Result<(Url, Response), Failure> {
        for _ in 0..=MAX_REDIRECTS {
            // One tenant's failures must not pause a server for another.
            let server = format!("{} for {}", request.url.origin().ascii_serialization(), quoted(tenant));
            self.add_idempotency_key(&mut request, 0);
            let response = self.send(&server, request.clone()).await?;
            let is_redirect = matches!(response.status.as_u16(), 301..=303 | 307 | 308);
            let location = match response.headers.get(header::LOCATION) {
                Some(location) if is_redirect => location,
                _ => return Ok((request.url, response)),
            };
            let next =
                request.url.join(&String::from_utf8_lossy(location.as_bytes())).ok().filter(is_plain_http);
            let next = next.ok_or_else(|| {
                Failure::new(
                    ToolErrorKind::EgressRefused,
                    "The server redirected to an address that is not plain HTTP or HTTPS.",
                )
            })?;
            let becomes_get = if response.status == StatusCode::SEE_OTHER {
                request.method != Method::HEAD
            } else {
                response.status.as_u16() < 303 && request.method == Method::POST
            };
            if becomes_get {
                request.method = Method::GET;
                request.body.clear();
                request.headers.remove(header::CONTENT_TYPE);
            }
            if next.origin() != request.url.origin() {
                request.headers = CROSS_ORIGIN_HEADERS
                    .into_iter()
                    .filter_map(|name| Some((name.clone(), request.headers.remove(name)?)))
                    .collect();
            }
            request.url = next;
        }
        Err(Failure::new(
            ToolErrorKind::UpstreamRefused,
            format!("The server redirected more than {MAX_REDIRECTS} times."),
        ))
    }
}

fn is_plain_http(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none()
}

/// A body that is no text is sent as JSON.
fn build_request(method: Method, arguments: &Value, body: &Value) -> Result<Request, Failure> {
    // The parser would silently drop tabs and line breaks.
    let url = arguments["url"]
        .as_str()
        .filter(|url| !url.trim().contains(char::is_control))
        .and_then(|url| Url::parse(url).ok())
        .filter(is_plain_http);
    let mut url = url.ok_or_else(|| {
        Failure::field("url", "must be an http:// or https:// address on one line, with no user or password")
    })?;
    for (name, value) in arguments["params"].as_object().into_iter().flatten() {
        url.query_pairs_mut().append_pair(name, &template::as_text(value));
    }
    let mut headers = HeaderMap::new();
    for (name, value) in arguments["headers"].as_object().into_iter().flatten() {
        let field = || format!("headers[{}]", quoted(name));
        let name = name.parse::<HeaderName>().ok().filter(|name| !RESERVED_HEADERS.contains(&name.as_str()));
        let name = name.ok_or_else(|| Failure::field(field(), "is not a header that a caller can set"))?;
        let value = HeaderValue::from_bytes(template::as_text(value).as_bytes());
        headers.append(
            name,
            value.map_err(|_| Failure::field(field(), "must be one line, with no control character"))?,
        );
    }
    if !body.is_null() && !body.is_string() {
        headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
    }
    Ok(Request {
        method,
        url,
        headers,
        body: if body.is_null() { String::new() } else { template::as_text(body) }.into(),
    })
}
