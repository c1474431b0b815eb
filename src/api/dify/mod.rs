//! Dify's sandbox protocol. Dify shows only `data.error` and `message`, so every cause goes there.

use crate::config::roles::CODE;
use crate::http::Needs::{Key, Nothing, Permission};
use crate::http::idempotency::{CrashReply, KeyedRequest, WorkId};
use crate::http::{JSON, Protocol, Route, body, reply, route};
use crate::job::{Code, JobResult, NetworkChoice, Problem, RunRequest, Status};
use crate::layers::Caller;
use crate::runner::{Runner, signal_number};
use crate::runtime::{DEFAULT_LANGUAGE, packages};
use crate::services::environments::default_runtimes;
use crate::services::{Jobs, json};
use axum::extract::{Request, State};
use axum::http::{header, request::Parts};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::sync::Arc;

const PYTHON_NODE: &str = include_str!("node.py");
/// The globals that Dify's runner gives a node. They are properties, so that its code can still declare the names.
const NODE_NAMES: &str = r#"globalThis.argv = process.argv; globalThis.fs = require("fs");"#;

const PROTOCOL: Protocol = Protocol {
    idempotency_fields: Some(input::<Value>),
    documents_idempotency_key: false,
    wrap: |handler| handler.route_layer(map_response(reword)),
    describe_errors: |schemas| json!({ JSON: { "schema": schemas.subschema_for::<Envelope<Value>>() } }),
    ..Protocol::DEFAULT
};

#[rustfmt::skip]
pub fn routes() -> Vec<Route> {
    vec![
        route("GET /health", Nothing, health, "Dify: whether the daemon answers").gives::<String>(200),
        route("POST /v1/sandbox/run", Permission(CODE), run, "Dify: run a node")
            .takes::<DifyRequest>().gives::<Envelope<DifyResult>>(200).speaks(PROTOCOL)
            .after_crash(after_crash),
        route("GET /v1/sandbox/dependencies", Key, dependencies, "Dify: the Python packages")
            .query::<Subject>().gives::<Envelope<Dependencies>>(200).speaks(PROTOCOL),
        route("GET /v1/sandbox/dependencies/refresh", Key, dependencies, "Dify: the same list")
            .query::<Subject>().gives::<Envelope<Dependencies>>(200).speaks(PROTOCOL),
        route("POST /v1/sandbox/dependencies/update", Key, update, "Dify: confirm the packages are current")
            .takes::<Subject>().gives::<Envelope<Value>>(200).speaks(PROTOCOL),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct DifyRequest {
    /// `python3` or `nodejs`.
    language: String,
    code: String,
    preload: Option<String>,
    enable_network: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
struct Subject {
    /// `python3`.
    language: String,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Envelope_{T}")]
struct Envelope<T> {
    /// 0, or negative for an error.
    code: i32,
    message: String,
    data: Option<T>,
}

#[derive(Serialize, JsonSchema)]
struct DifyResult {
    stdout: String,
    stderr: String,
    error: String,
    exit_code: i32,
}

#[derive(Serialize, JsonSchema)]
struct Dependencies {
    dependencies: Vec<Dependency>,
}

#[derive(Serialize, JsonSchema)]
struct Dependency {
    name: String,
    version: String,
}

/// Marks a refusal that the workflow's author must see: it is of the node itself, and not of how it was sent.
#[derive(Clone)]
struct ForAuthor;

type DifyReply<T> = Result<Json<Envelope<T>>, Problem>;

fn success<T>(data: T) -> DifyReply<T> {
    Ok(Json(Envelope { code: 0, message: "success".into(), data: Some(data) }))
}

fn unsupported() -> Problem {
    Problem::new(Code::Invalid, "unsupported language")
}

/// Dify reads the body only of a 200, so what a user must see has that status.
async fn reword(response: Response) -> Response {
    let Some(Problem { code, detail, .. }) = response.extensions().get().cloned() else { return response };
    let message = if code == Code::QueueFull { "Too many requests".to_owned() } else { detail };
    let (status, number) = match code {
        Code::Invalid if response.extensions().get::<ForAuthor>().is_some() => (200, 400),
        _ if response.extensions().get::<ForAuthor>().is_some() => (200, code.status()),
        Code::Malformed | Code::Invalid => (400, 400),
        Code::Unauthorized | Code::Forbidden | Code::QueueFull => (code.status(), code.status()),
        _ => (200, code.status()),
    };
    reply::reworded(response, status, Envelope::<Value> { code: -i32::from(number), message, data: None })
}

async fn read<T: DeserializeOwned>(request: Request) -> Result<T, Problem> {
    let (parts, payload) = request.into_parts();
    input(&parts, &body::read(payload).await?)
}

/// From JSON, a form or the query, on any method.
fn input<T: DeserializeOwned>(parts: &Parts, payload: &[u8]) -> Result<T, Problem> {
    let says_json = parts
        .headers
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/json"));
    if !payload.is_empty() && (says_json || payload.trim_ascii_start().starts_with(b"{")) {
        return json::parse(payload);
    }
    let mut fields = HashMap::<String, String>::new();
    for form in [parts.uri.query().unwrap_or_default().as_bytes(), payload] {
        let pairs = serde_urlencoded::from_bytes::<Vec<_>>(form);
        fields.extend(pairs.map_err(|error| Problem::invalid("body", error))?);
    }
    let typed = |(name, text): (String, String)| {
        let flag = if name == "enable_network" { flag(&text) } else { None };
        (name, flag.map_or(Value::String(text), Value::Bool))
    };
    json::parse(fields.into_iter().map(typed).collect::<Value>().to_string().as_bytes())
}

/// A boolean, as a form spells it.
fn flag(text: &str) -> Option<bool> {
    match &*text.to_ascii_lowercase() {
        "1" | "t" | "true" => Some(true),
        "" | "0" | "f" | "false" => Some(false),
        _ => None,
    }
}

async fn health() -> Json<&'static str> {
    Json("ok")
}

async fn run(
    State(jobs): State<Arc<Jobs>>,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> Result<Response, Problem> {
    let DifyRequest { language, code, preload, enable_network } = read(request).await?;
    let wrap = match &*language.to_lowercase() {
        "python3" => python,
        "nodejs" => javascript,
        _ => return Err(unsupported()),
    };
    if code.is_empty() {
        return Err(Problem::invalid("code", "is empty"));
    }
    let preload = match &preload {
        Some(preload) if caller.config.dify.preload => preload,
        _ => "",
    };
    let code = wrap(preload, code.trim_start_matches('\u{FEFF}'));
    let network = if enable_network == Some(true) {
        Some(NetworkChoice { allow: Some(caller.tenant.egress.clone()) })
    } else {
        None
    };
    let prepared = jobs.prepare(caller, RunRequest { language, code, network, ..RunRequest::default() });
    let submission = match prepared.and_then(|submission| jobs.check_abuse(&submission).map(|()| submission))
    {
        Ok(submission) => Arc::new(submission),
        Err(problem) => return Ok((Extension(ForAuthor), problem).into_response()),
    };
    let result = jobs.submit(submission.clone()).await?;
    Ok((reply::provisional(&submission, &result), success(DifyResult::from(result))).into_response())
}

fn after_crash(KeyedRequest { caller, fields, .. }: &KeyedRequest) -> Option<CrashReply> {
    let reply = |WorkId(id)| success(DifyResult::from(JobResult::died(id))).into_response();
    let has_network = fields["enable_network"] == true && !caller.tenant.egress.is_empty();
    if has_network { Some(Box::new(reply)) } else { None }
}

/// Each text goes in as a literal with its own line breaks, so that a warm start can see its imports.
fn python(preload: &str, code: &str) -> String {
    let literal = |text: &str| {
        text.replace('\\', r"\\").replace('"', r#"\""#).replace('\r', r"\r").replace('\0', r"\x00")
    };
    format!(
        "{PYTHON_NODE}\n\n_node(\"\"\"\n{}\"\"\"[1:], \"\"\"\n{}\"\"\"[1:])\n",
        literal(preload),
        literal(code)
    )
}

/// A direct `eval` keeps the code's line numbers and its `"use strict"`, and lets it declare `require`.
fn javascript(preload: &str, code: &str) -> String {
    // A mention of `import.meta` would have the file taken for an ES module.
    let literal = Value::from(code).to_string().replace("import.meta", r"import\x2emeta");
    format!("{NODE_NAMES}\n{preload}\n;eval({literal});\n")
}

impl From<JobResult> for DifyResult {
    fn from(result: JobResult) -> Self {
        let stopped = !matches!(result.status, Status::Ok | Status::Error | Status::Signaled);
        let by_signal = result.signal.as_deref().and_then(signal_number).map(|number| 128 + number);
        let exit_code = if stopped { -1 } else { result.exit_code.or(by_signal).unwrap_or(-1) };
        let mut lines = Vec::new();
        if result.status != Status::Ok {
            lines.push(format!("process exited with code {exit_code}"));
            if result.status == Status::Timeout {
                lines.push("error: timeout".to_owned());
            }
            if !result.denied.is_empty() {
                let calls: Vec<_> = result.denied.iter().map(|denied| &*denied.syscall).collect();
                lines.push(format!(
                    "error: operation not permitted\nThe sandbox refused these system calls: {}.",
                    calls.join(", ")
                ));
            }
            // A Dify request has no limits of its own.
            lines.extend(
                result.message.map(|message| message.replace("raise limits.", "raise job_defaults.")),
            );
            let refused = result.network.iter().flat_map(|network| &network.refused);
            lines.extend(refused.map(|visit| {
                format!(
                    "{} was not reached: {}.",
                    visit.destination,
                    visit.reason.as_deref().unwrap_or_default()
                )
            }));
            lines.push(result.stderr.clone());
        }
        Self { stdout: result.stdout, stderr: result.stderr, error: lines.join("\n"), exit_code }
    }
}

async fn for_python(request: Request) -> Result<(), Problem> {
    let Subject { language } = read(request).await?;
    if language.eq_ignore_ascii_case("python3") { Ok(()) } else { Err(unsupported()) }
}

async fn dependencies(
    State(runner): State<Arc<Runner>>,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> DifyReply<Dependencies> {
    for_python(request).await?;
    let settings = runner.settings();
    let runtimes = default_runtimes(&settings, &caller)?;
    let python = runtimes.get(DEFAULT_LANGUAGE)?;
    let mut versions = runtimes.python_packages().clone();
    if python.chosen_environment.is_none() {
        versions = packages::python_own(&python.program).into_iter().chain(versions).collect();
    }
    success(Dependencies {
        dependencies: versions.into_iter().map(|(name, version)| Dependency { name, version }).collect(),
    })
}

/// Jobs always see the package set in force, so there is nothing to copy.
async fn update(request: Request) -> DifyReply<Value> {
    for_python(request).await?;
    success(json!({}))
}
