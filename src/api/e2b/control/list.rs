//! A tenant's sandboxes on this daemon, filtered and in pages.

use super::views::{Detail, state_of};
use crate::http::body::Options;
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::sessions::{SandboxView, Sessions};
use axum::extract::State;
use axum::http::HeaderMap;
use axum::{Extension, Json};
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

const LARGEST_PAGE: usize = 100;

/// A sandbox is listed if it matches all that is given.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Filter {
    /// `KEY=VALUE&KEY=VALUE`, where each key and value is percent-encoded twice.
    metadata: Option<String>,
    /// `running`, `paused`, or both with a comma between.
    state: Option<String>,
    template: Option<String>,
    /// An RFC 3339 date.
    started_after: Option<String>,
    /// By when they started. By default `desc`.
    order: Option<SandboxOrder>,
    /// At most 100, which is the default.
    limit: Option<usize>,
    /// The last page's `x-next-token` header.
    next_token: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum SandboxOrder {
    Asc,
    Desc,
}

pub async fn list(
    State(sessions): State<Arc<Sessions>>,
    Extension(caller): Extension<Caller>,
    Options(filter): Options<Filter>,
) -> Result<(HeaderMap, Json<Vec<Detail>>), Problem> {
    let limit = filter.limit.unwrap_or(LARGEST_PAGE);
    if !(1..=LARGEST_PAGE).contains(&limit) {
        return Err(Problem::invalid("limit", format!("give a number from 1 to {LARGEST_PAGE}")));
    }
    let mut found = filter.matches(sessions.sandboxes(&caller))?;
    found.sort_by(|a, b| position(a).cmp(&position(b)));
    let is_ascending = filter.order == Some(SandboxOrder::Asc);
    if !is_ascending {
        found.reverse();
    }
    if let Some(token) = &filter.next_token {
        let last = parse_token(token)?;
        found.retain(|view| if is_ascending { position(view) > last } else { position(view) < last });
    }
    let mut headers = HeaderMap::new();
    if found.len() > limit {
        found.truncate(limit);
        let (created_at, id) = position(&found[limit - 1]);
        headers.insert("x-next-token", format!("{created_at}_{id}").parse().map_err(Problem::fault)?);
    }
    Ok((headers, Json(found.into_iter().map(|view| Detail::new(&caller, view)).collect())))
}

fn position(view: &SandboxView) -> (i64, &str) {
    (view.created_at, &view.id)
}

fn parse_token(token: &str) -> Result<(i64, &str), Problem> {
    if let Some((created_at, id)) = token.split_once('_')
        && let Ok(created_at) = created_at.parse()
    {
        return Ok((created_at, id));
    }
    Err(Problem::invalid("nextToken", "give the last page's x-next-token header"))
}

impl Filter {
    fn matches(&self, mut views: Vec<SandboxView>) -> Result<Vec<SandboxView>, Problem> {
        if let Some(states) = &self.state {
            let states: Vec<_> = states.split(',').collect();
            if states.iter().any(|state| !["running", "paused"].contains(state)) {
                return Err(Problem::invalid(
                    "state",
                    "give `running`, `paused`, or both with a comma between",
                ));
            }
            views.retain(|view| states.contains(&state_of(view)));
        }
        if let Some(template) = &self.template {
            views.retain(|view| view.settings.template.eq_ignore_ascii_case(template));
        }
        if let Some(date) = &self.started_after {
            let Ok(time) = date.parse::<jiff::Timestamp>() else {
                return Err(Problem::invalid("startedAfter", "give a date such as 2030-01-31T12:00:00Z"));
            };
            views.retain(|view| view.created_at >= time.as_millisecond());
        }
        for (key, value) in url::form_urlencoded::parse(self.metadata.as_deref().unwrap_or("").as_bytes()) {
            let [key, value] = [&key, &value].map(|text| percent_decode_str(text).decode_utf8_lossy());
            views.retain(|view| view.labels.get(&*key).is_some_and(|own| *own == value));
        }
        Ok(views)
    }
}
