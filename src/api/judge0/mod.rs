//! Judge0's protocol. A submission is a queued job, whose note holds what Judge0 echoes of the request.

mod bounds;
mod create;
mod errors;
mod info;
mod languages;
mod limits;
mod params;
mod read;
mod status;
mod submitted;
mod translate;
mod view;
mod zip;

pub use view::callback_body;

use crate::config::roles::CODE;
use crate::http::Needs::{Key, Permission};
use crate::http::{Protocol, Route, route};
use axum::extract::Request;
use axum::http::HeaderValue;
use axum::middleware::{map_request, map_response};
use serde_json::{Value, json};

const KEY_HEADER: &str = "x-auth-token";

const PROTOCOL: Protocol = Protocol {
    key_headers: &[KEY_HEADER],
    idempotency_fields: None,
    documents_idempotency_key: false,
    wrap: |handler| {
        handler.route_layer(map_response(errors::reword)).route_layer(map_request(key_from_query))
    },
    describe_errors: |_| json!({ "application/json": { "schema": { "type": "object" } } }),
};

/// Judge0's own examples end their paths in a slash.
#[rustfmt::skip]
pub fn routes() -> Vec<Route> {
    let code = Permission(CODE);
    let routes = [
        route("POST /submissions", code, create::one, "Judge0: queue a submission")
            .aliases(&["/submissions/"]).query::<view::ViewQuery>().takes::<Value>().gives::<Value>(201),
        route("POST /submissions/batch", code, create::batch, "Judge0: queue several submissions")
            .aliases(&["/submissions/batch/"]).query::<view::ViewQuery>().takes::<Value>()
            .gives::<Value>(201).gives::<Value>(422),
        route("GET /submissions", code, read::list, "Judge0: the tenant's latest submissions")
            .aliases(&["/submissions/"]).query::<read::Page>().gives::<Value>(200),
        route("GET /submissions/batch", code, read::batch, "Judge0: several submissions")
            .aliases(&["/submissions/batch/"]).query::<read::Tokens>().gives::<Value>(200),
        route("GET /submissions/{token}", code, read::one, "Judge0: one submission")
            .aliases(&["/submissions/{token}/"]).query::<view::ViewQuery>().gives::<Value>(200),
        route("DELETE /submissions/{token}", code, read::delete, "Judge0: delete a finished submission")
            .aliases(&["/submissions/{token}/"]).query::<view::ViewQuery>().gives::<Value>(200),
        route("GET /languages", Key, languages::list, "Judge0: the languages that the tenant can use")
            .aliases(&["/languages/"]).gives::<Value>(200),
        route("GET /languages/all", Key, languages::list_all, "Judge0: the same, with `is_archived`")
            .gives::<Value>(200),
        route("GET /languages/{id}", Key, languages::show, "Judge0: one language").gives::<Value>(200),
        route("GET /statuses", Key, info::statuses, "Judge0: every status")
            .aliases(&["/statuses/"]).gives::<Value>(200),
        route("GET /config_info", Key, info::config, "Judge0: the tenant's defaults and ceilings")
            .gives::<Value>(200),
        route("GET /about", Key, info::about, "Judge0: the version of the protocol").gives::<Value>(200),
        route("GET /workers", Key, info::workers, "Judge0: how busy the tenant's queue is").gives::<Value>(200),
        route("POST /authenticate", Key, async || (), "Judge0: whether the key is valid").gives_nothing(200),
        route("POST /authorize", code, async || (), "Judge0: whether the key may list and delete")
            .gives_nothing(200),
    ];
    routes.into_iter().map(|route| route.speaks(PROTOCOL)).collect()
}

/// Judge0 also takes the key as a query parameter with the header's name.
async fn key_from_query(mut request: Request) -> Request {
    let query = request.uri().query().unwrap_or_default();
    let found = url::form_urlencoded::parse(query.as_bytes())
        .find(|(name, _)| name.eq_ignore_ascii_case(KEY_HEADER))
        .and_then(|(_, key)| HeaderValue::from_str(&key).ok());
    if let Some(key) = found {
        request.headers_mut().entry(KEY_HEADER).or_insert(key);
    }
    request
}
