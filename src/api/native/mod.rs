//! cordon's own API, as a table from which both the router and `/openapi.json` are made.

mod admin;
mod batch;
mod budget;
mod grants;
mod guard;
mod jobs;
mod run;
mod sessions;
mod status;
mod tenants;
mod tools;

pub use sessions::with_preview_hosts;

use crate::budget::{Counts, Entry, Estimate, EstimateRequest, ReservationRequest};
use crate::config::roles::CODE;
use crate::http::Needs::{Admin, Key, Nothing, Permission, Scraper};
use crate::http::{Route, events, route};
use crate::job::{JobResult, RunRequest};
use crate::services::environments::EnvironmentList;
use crate::services::grants::{Grant, GrantRequest};
use crate::services::tools::Answer;
use serde_json::Value;

#[rustfmt::skip]
pub fn routes() -> Vec<Route> {
    let code = Permission(CODE);
    let mut routes = vec![
        route("GET /healthz", Nothing, status::healthy, "Whether the daemon answers").gives::<Value>(200),
        route("GET /readyz", Nothing, status::ready, "Whether it takes jobs").gives::<Value>(200),
        route("GET /metrics", Scraper, status::metrics, "Prometheus metrics").gives_bytes(status::METRICS_TYPE),
        route("GET /v1/runtimes", Key, status::runtimes, "The languages that work")
            .gives::<status::RuntimeList>(200),
        route("GET /v1/environments", Key, status::environments, "The environments and volumes that the caller may use")
            .gives::<EnvironmentList>(200),
        route("GET /v1/status", Key, status::status, "The queue, pools and breakers").gives::<Value>(200),
        route("GET /v1/usage", Key, status::usage, "Quotas used and left")
            .query::<status::UsageQuery>().gives::<Value>(200),
        route("GET /v1/admin/tenants", Admin, tenants::list, "Every tenant, with its plan and its keys' names")
            .gives::<tenants::TenantList>(200),

        route("POST /v1/run", code, run::run, "Run a job")
            .operation("run").takes::<RunRequest>().gives::<JobResult>(200).streams()
            .after_crash(run::after_crash),
        route("POST /v1/batch", code, batch::batch, "Run many jobs, or one program with many cases")
            .operation("batch").takes::<batch::BatchRequest>().gives::<batch::BatchResult>(200).streams()
            .after_crash(batch::after_crash),
        // Queueing a job twice under one id queues it once, so a crash needs no reply of its own.
        route("POST /v1/jobs", code, jobs::submit, "Queue a job")
            .operation("jobs").takes::<RunRequest>().gives::<jobs::JobView>(202),
        route("GET /v1/jobs/{id}", code, jobs::show, "A queued job's state and result")
            .query::<jobs::Wait>().gives::<jobs::JobView>(200),
        route("DELETE /v1/jobs/{id}", code, jobs::cancel, "Cancel a queued job").gives::<jobs::JobView>(200),
        route("GET /v1/jobs/{id}/events", code, jobs::follow, "Follow a queued job")
            .gives_bytes(events::MEDIA_TYPE),

        // Each tool has its own permission.
        route("GET /v1/tools", Key, tools::list, "The tools that the caller may use")
            .query::<tools::Listing>().gives::<tools::ToolList>(200),
        route("POST /v1/tools", Key, tools::call, "Call the tool that the body names")
            .operation("tools").takes::<crate::tools::CallShape>().gives::<Answer>(200)
            .query::<tools::ToolsetChoice>().speaks(tools::PROTOCOL).after_crash(tools::after_crash),
        route("POST /v1/tools/{name}", Key, tools::call, "Call a tool")
            .operation("tools").takes::<crate::tools::CallShape>().gives::<Answer>(200)
            .query::<tools::ToolsetChoice>().speaks(tools::PROTOCOL).after_crash(tools::after_crash),

        route("POST /v1/guard/input", Key, guard::input, "Score text for prompt injection")
            .takes::<guard::InputRequest>().gives::<guard::InputReport>(200),
        route("POST /v1/guard/output", Key, guard::output, "Mask secrets and leaks, and moderate")
            .takes::<guard::OutputRequest>().gives::<guard::OutputReport>(200),
        route("POST /v1/guard/wrap", Key, guard::wrap, "Mark a tool's output as data")
            .takes::<guard::WrapRequest>().gives::<guard::Wrapped>(200),
        route("POST /v1/guard/prompt", Key, guard::prompt, "Build messages that keep rules and user apart")
            .takes::<guard::PromptRequest>().gives::<guard::Prompt>(200),

        route("POST /v1/grants", Key, grants::request, "Ask for a tool")
            .operation("grants").takes::<GrantRequest>().gives::<Grant>(201),
        route("GET /v1/grants", Key, grants::list, "The caller's grants; for an admin, everyone's")
            .query::<grants::GrantFilter>().gives::<grants::GrantList>(200),
        route("GET /v1/grants/{id}", Key, grants::show, "One grant").gives::<Grant>(200),
        route("POST /v1/grants/{id}/approve", Admin, grants::approve, "Approve a request")
            .operation("grants").takes::<grants::Approval>().gives::<Grant>(200),
        route("POST /v1/grants/{id}/deny", Admin, grants::deny, "Deny a request")
            .operation("grants").gives::<Grant>(200),
        route("POST /v1/grants/{id}/revoke", Admin, grants::revoke, "End a grant")
            .operation("grants").gives::<Grant>(200),

        route("POST /v1/tokens/estimate", Key, budget::estimate, "Estimate a conversation's tokens and cost")
            .takes::<EstimateRequest>().gives::<Estimate>(200),
        route("POST /v1/budget/reservations", Key, budget::reserve, "Reserve for a model call")
            .operation("budget").takes::<ReservationRequest>().gives::<Entry>(201),
        route("POST /v1/budget/reservations/{id}/settle", Key, budget::settle, "Settle on its real counts")
            .operation("budget").takes::<Counts>().gives::<Entry>(200),
    ];
    routes.extend(sessions::routes());
    routes.extend(admin::routes());
    routes
}
