//! Lists a tenant's sessions, with those of other daemons where `sessions.forward` is set.

use crate::http::body::Options;
use crate::http::forward;
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::sessions::{SessionFilter, Sessions};
use axum::extract::{RawQuery, State};
use axum::http::HeaderMap;
use axum::{Extension, Json};
use serde_json::{Value, json};
use std::sync::Arc;

pub async fn list(
    State(sessions): State<Arc<Sessions>>,
    Extension(caller): Extension<Caller>,
    Options(pairs): Options<Vec<(String, String)>>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Json<Value>, Problem> {
    let filter = SessionFilter::parse(pairs)?;
    let mut pages =
        forward::list_elsewhere(&sessions, caller.tenant.name(), query.as_deref(), &headers).await?;
    pages.push(json!(sessions.list(&caller, &filter)));
    Ok(Json(merge(&pages, filter.page_size())))
}

/// Each daemon has given its first page after the same cursor. They stay JSON, since a daemon of another
/// version may have other fields.
fn merge(pages: &[Value], page_size: usize) -> Value {
    let cursor = |view: &Value| {
        SessionFilter::cursor(
            view["created_at"].as_str().unwrap_or_default(),
            view["id"].as_str().unwrap_or_default(),
        )
    };
    let mut views: Vec<&Value> =
        pages.iter().filter_map(|page| page["sessions"].as_array()).flatten().collect();
    views.sort_by_cached_key(|view| cursor(view));
    // A wrong `server.advertise` can lead to one daemon twice.
    views.dedup_by_key(|view| cursor(view));
    let has_more = views.len() > page_size || pages.iter().any(|page| !page["next"].is_null());
    views.truncate(page_size);
    let next = if has_more { views.last().map(|view| cursor(view)) } else { None };
    json!({ "sessions": views, "next": next })
}
