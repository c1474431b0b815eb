//! `/v1/admin`: every tenant's jobs, sessions and usage.

use crate::http::Needs;
use crate::http::body::{Named, Options};
use crate::http::{Route, route};
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::admin::{Admin, Kind, Page, UsageReport};
use crate::services::cpu_pool;
use crate::services::overview::{PageRequest, Work};
use crate::usage::{Days, to_csv};
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

const USUAL_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;
const CSV: &str = "text/csv; charset=utf-8";
/// CSV has no place for a report's `unanswered`.
const UNANSWERED_HEADER: &str = "cordon-unanswered";
/// About how long one row of a report is.
const ROW_BYTES: usize = 200;

#[rustfmt::skip]
pub fn routes() -> Vec<Route> {
    vec![
        route("GET /v1/admin/jobs", Needs::Admin, list_jobs, "Every tenant's jobs that wait or run")
            .query::<ListQuery>().gives::<AllJobs>(200),
        route("DELETE /v1/admin/jobs/{id}", Needs::Admin, end_job, "Cancel any tenant's job").gives_nothing(204),
        route("GET /v1/admin/sessions", Needs::Admin, list_sessions, "Every tenant's sessions")
            .query::<ListQuery>().gives::<AllSessions>(200),
        route("DELETE /v1/admin/sessions/{id}", Needs::Admin, end_session, "Delete any tenant's session")
            .gives_nothing(204),
        route("GET /v1/admin/usage", Needs::Admin, usage, "Usage by tenant and day")
            .query::<ReportQuery>().gives::<UsageReport>(200).gives_bytes(CSV),
    ]
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ListQuery {
    tenant: Option<String>,
    /// At most 1,000. By default 100.
    #[schemars(with = "Option<usize>")]
    limit: Option<String>,
    /// The last page's `next`.
    after: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ReportQuery {
    tenant: Option<String>,
    /// The first day, in UTC, as in `2026-01-31`. By default the oldest that is kept.
    from: Option<String>,
    /// The last day. By default today.
    to: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct AllJobs {
    jobs: Vec<Work>,
    /// Null on the last page.
    next: Option<String>,
    /// The ids of nodes that did not answer. Of their jobs, only those from a queue are listed.
    unanswered: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct AllSessions {
    sessions: Vec<Work>,
    /// Null on the last page.
    next: Option<String>,
    /// The ids of nodes that did not answer. Their sessions are not listed.
    unanswered: Vec<String>,
}

/// A parameter with an empty value counts as absent.
fn given(value: Option<String>) -> Option<String> {
    value.filter(|text| !text.is_empty())
}

impl ListQuery {
    fn into_page(self) -> Result<PageRequest, Problem> {
        let limit = match given(self.limit).map(|text| text.parse::<usize>()) {
            None => USUAL_PAGE,
            Some(Ok(limit @ 1..=LARGEST_PAGE)) => limit,
            Some(_) => {
                return Err(Problem::invalid("limit", format!("give a number from 1 to {LARGEST_PAGE}")));
            }
        };
        Ok(PageRequest { tenant: given(self.tenant), after: given(self.after), limit })
    }
}

async fn list_jobs(
    State(admin): State<Arc<Admin>>,
    Options(query): Options<ListQuery>,
) -> Result<Json<AllJobs>, Problem> {
    let Page { work, next, unanswered } = admin.list(Kind::Job, query.into_page()?).await?;
    Ok(Json(AllJobs { jobs: work, next, unanswered }))
}

async fn list_sessions(
    State(admin): State<Arc<Admin>>,
    Options(query): Options<ListQuery>,
) -> Result<Json<AllSessions>, Problem> {
    let Page { work, next, unanswered } = admin.list(Kind::Session, query.into_page()?).await?;
    Ok(Json(AllSessions { sessions: work, next, unanswered }))
}

async fn end_job(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> Result<StatusCode, Problem> {
    admin.end(&caller, Kind::Job, id).await.map(|()| StatusCode::NO_CONTENT)
}

async fn end_session(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> Result<StatusCode, Problem> {
    admin.end(&caller, Kind::Session, id).await.map(|()| StatusCode::NO_CONTENT)
}

async fn usage(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    Options(query): Options<ReportQuery>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let days = Days::new(given(query.from), given(query.to))?;
    let tenant = given(query.tenant);
    let report = admin.usage(tenant.as_deref(), &days).await?;
    let unanswered = report.unanswered.join(", ");
    let wants_csv = preference(&headers, "text/csv") > preference(&headers, "application/json");
    let bytes = report.usage.len() * ROW_BYTES;
    let write = move || {
        if wants_csv {
            ([(header::CONTENT_TYPE, CSV)], to_csv(&report.usage)).into_response()
        } else {
            Json(report).into_response()
        }
    };
    let mut response = cpu_pool::compute(caller.tenant.name(), bytes, write).await?;
    if !unanswered.is_empty() {
        let nodes = HeaderValue::try_from(unanswered).map_err(Problem::fault)?;
        response.headers_mut().insert(UNANSWERED_HEADER, nodes);
    }
    Ok(response)
}

/// The weight that the `Accept` header gives a media type by name, or 0.
fn preference(headers: &HeaderMap, media_type: &str) -> f32 {
    let lines = headers.get_all(header::ACCEPT).iter().filter_map(|line| line.to_str().ok());
    for choice in lines.flat_map(|line| line.split(',')) {
        let mut parts = choice.split(';').map(str::trim);
        if parts.next().is_some_and(|name| name.eq_ignore_ascii_case(media_type)) {
            return parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0);
        }
    }
    0.0
}
