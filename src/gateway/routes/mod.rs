//! The table of routes, from which both the router and `/openapi.json` are made.

mod batch;
mod budget;
mod dify;
mod fusion;
mod grants;
mod guard;
mod jobs;
mod openapi;
mod route;
mod run;
mod sessions;
mod status;
mod tools;

pub use route::Needs;

use super::app::App;
use super::calls::Answer;
use super::grants::{Grant, GrantRequest};
use super::sessions::{SessionCode, SessionRequest};
use super::{auth, events, intake, keyed, mcp};
use crate::budget::{Counts, Entry, Estimate, EstimateRequest, ReservationRequest};
use crate::config::roles::{CODE, FILES};
use crate::job::{Code, JobResult, Problem, RunRequest, quoted};
use axum::http::{Method, Uri};
use axum::{Router, middleware};
use route::Needs::{Admin, Key, Nothing, Permission};
use route::{Dialect, Route, route};
use serde_json::Value;
use std::sync::Arc;

const BYTES: &str = "application/octet-stream";

#[rustfmt::skip]
fn table() -> Vec<Route> {
    let (code, files) = (Permission(CODE), Permission(FILES));
    vec![
        route("GET /healthz", Nothing, status::healthy, "Whether the daemon answers").gives::<Value>(200),
        route("GET /readyz", Nothing, status::ready, "Whether it takes jobs").gives::<Value>(200),
        route("GET /openapi.json", Nothing, openapi::document, "This document").gives::<Value>(200),
        route("GET /metrics", Key, status::metrics, "Prometheus metrics").gives_bytes(status::METRICS_TYPE),
        route("GET /v1/runtimes", Key, status::runtimes, "The languages that work")
            .gives::<status::RuntimeList>(200),
        route("GET /v1/status", Key, status::status, "The queue, pools and breakers").gives::<Value>(200),
        route("GET /v1/usage", Key, status::usage, "Quotas used and left")
            .query::<status::UsageQuery>().gives::<Value>(200),

        route("POST /v1/run", code, run::run, "Run a job")
            .takes::<RunRequest>().gives::<JobResult>(200).streams().after_crash(run::died),
        route("POST /v1/batch", code, batch::batch, "Run many jobs, or one program with many cases")
            .takes::<batch::BatchRequest>().gives::<batch::BatchResult>(200).streams().after_crash(batch::died),
        // Queueing a job twice under one id queues it once, so a crash needs no reply of its own.
        route("POST /v1/jobs", code, jobs::submit, "Queue a job")
            .takes::<RunRequest>().gives::<jobs::JobView>(202),
        route("GET /v1/jobs/{id}", code, jobs::show, "A queued job's state and result")
            .query::<jobs::Wait>().gives::<jobs::JobView>(200),
        route("DELETE /v1/jobs/{id}", code, jobs::cancel, "Cancel a queued job").gives::<jobs::JobView>(200),
        route("GET /v1/jobs/{id}/events", code, jobs::follow, "Follow a queued job")
            .gives_bytes(events::MEDIA_TYPE),

        route("POST /v1/sessions", code, sessions::open, "Start a session")
            .takes::<SessionRequest>().gives::<sessions::SessionView>(201),
        route("DELETE /v1/sessions/{id}", code, sessions::close, "End a session").gives_nothing(204),
        route("POST /v1/sessions/{id}/run", code, sessions::run, "Run code in a session")
            .takes::<SessionCode>().gives::<JobResult>(200).streams(),
        route("GET /v1/sessions/{id}/files/{*path}", files, sessions::download, "Read a file").gives_bytes(BYTES),
        route("PUT /v1/sessions/{id}/files/{*path}", files, sessions::upload, "Write a file")
            .takes_bytes(BYTES).gives_nothing(204),
        route("DELETE /v1/sessions/{id}/files/{*path}", files, sessions::remove, "Remove a file")
            .gives_nothing(204),

        // Each tool has its own permission.
        route("GET /v1/tools", Key, tools::list, "The tools that the caller may use")
            .query::<tools::Listing>().gives::<tools::ToolList>(200),
        route("POST /v1/tools", Key, tools::call, "Call the tool that the body names")
            .takes::<crate::tools::CallShape>().gives::<Answer>(200).after_crash(tools::died),
        route("POST /v1/tools/{name}", Key, tools::call, "Call a tool")
            .takes::<crate::tools::CallShape>().gives::<Answer>(200).after_crash(tools::died),
        route("POST /mcp", Key, mcp::over_http, "MCP, over streamable HTTP")
            .takes::<Value>().gives::<Value>(200).gives_bytes(events::MEDIA_TYPE).gives_nothing(202),

        route("POST /v1/guard/input", Key, guard::input, "Score text for prompt injection")
            .takes::<guard::InputRequest>().gives::<guard::InputReport>(200),
        route("POST /v1/guard/output", Key, guard::output, "Mask secrets and leaks, and moderate")
            .takes::<guard::OutputRequest>().gives::<guard::OutputReport>(200),
        route("POST /v1/guard/wrap", Key, guard::wrap, "Mark a tool's output as data")
            .takes::<guard::WrapRequest>().gives::<guard::Wrapped>(200),
        route("POST /v1/guard/prompt", Key, guard::prompt, "Build messages that keep rules and user apart")
            .takes::<guard::PromptRequest>().gives::<guard::Prompt>(200),

        route("POST /v1/grants", Key, grants::request, "Ask for a tool")
            .takes::<GrantRequest>().gives::<Grant>(201),
        route("GET /v1/grants", Key, grants::list, "The caller's grants; for an admin, everyone's")
            .query::<grants::GrantFilter>().gives::<grants::GrantList>(200),
        route("GET /v1/grants/{id}", Key, grants::show, "One grant").gives::<Grant>(200),
        route("POST /v1/grants/{id}/approve", Admin, grants::approve, "Approve a request")
            .takes::<grants::Approval>().gives::<Grant>(200),
        route("POST /v1/grants/{id}/deny", Admin, grants::deny, "Deny a request").gives::<Grant>(200),
        route("POST /v1/grants/{id}/revoke", Admin, grants::revoke, "End a grant").gives::<Grant>(200),

        route("POST /v1/tokens/estimate", Key, budget::estimate, "Estimate a conversation's tokens and cost")
            .takes::<EstimateRequest>().gives::<Estimate>(200),
        route("POST /v1/budget/reservations", Key, budget::reserve, "Reserve for a model call")
            .takes::<ReservationRequest>().gives::<Entry>(201),
        route("POST /v1/budget/reservations/{id}/settle", Key, budget::settle, "Settle on its real counts")
            .takes::<Counts>().gives::<Entry>(200),

        route("GET /health", Nothing, dify::health, "Dify: whether the daemon answers").gives::<String>(200),
        route("POST /v1/sandbox/run", code, dify::run, "Dify: run a node")
            .takes::<dify::DifyRequest>().gives::<dify::Envelope<dify::DifyResult>>(200).speaks(Dialect::Dify)
            .after_crash(dify::died),
        route("GET /v1/sandbox/dependencies", Key, dify::dependencies, "Dify: the Python packages")
            .query::<dify::Subject>().gives::<dify::Envelope<dify::Dependencies>>(200).speaks(Dialect::Dify),
        route("GET /v1/sandbox/dependencies/refresh", Key, dify::dependencies, "Dify: the same list")
            .query::<dify::Subject>().gives::<dify::Envelope<dify::Dependencies>>(200).speaks(Dialect::Dify),
        route("POST /v1/sandbox/dependencies/update", Key, dify::update, "Dify: confirm the packages are current")
            .takes::<dify::Subject>().gives::<dify::Envelope<Value>>(200).speaks(Dialect::Dify),

        route("GET /v1/ping", Nothing, fusion::ping, "SandboxFusion: whether the daemon answers")
            .gives::<String>(200),
        route("POST /run_code", code, fusion::run_code, "SandboxFusion: run a job")
            .takes::<fusion::FusionRequest>().gives::<fusion::FusionResult>(200)
            .gives::<fusion::Invalid>(422).gives::<fusion::FusionResult>(504).speaks(Dialect::Fusion),
    ]
}

pub fn router(app: Arc<App>) -> Router {
    let mut router = Router::new();
    for Route { path, needs, dialect, streams, repeats, body, mut handler, .. } in table() {
        let buffers = body.is_none_or(|body| body.media_type != BYTES);
        // The last layer added runs first.
        if needs != Nothing {
            handler = handler
                .route_layer(middleware::from_fn_with_state((app.clone(), repeats), keyed::once))
                .route_layer(middleware::from_fn_with_state((app.clone(), buffers), intake::bound))
                .route_layer(middleware::from_fn_with_state((app.clone(), needs), auth::require));
        }
        if streams {
            handler = handler.route_layer(middleware::from_fn(events::when_asked));
        }
        router = router.route(
            path,
            match dialect {
                Dialect::Own => handler,
                Dialect::Dify => handler.route_layer(middleware::map_response(dify::reword)),
                Dialect::Fusion => handler
                    .route_layer(middleware::map_response(fusion::reword))
                    .route_layer(middleware::from_fn(fusion::keep_alive::when_late)),
            },
        );
    }
    router
        .fallback(async |uri: Uri| {
            Problem::new(Code::NotFound, format!("no route is {}", quoted(uri.path())))
        })
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(Code::MethodNotAllowed, format!("this route takes no {}", quoted(method.as_str())))
        })
        .with_state(app)
}
