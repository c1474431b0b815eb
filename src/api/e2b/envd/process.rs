//! Starting processes, following their output, signals and terminal sizes.

use super::account::resolve;
use super::connect::{Framed, Messages, Pacing, deadline_exceeded};
use super::running::{Config, Note, Selection, Selector};
use crate::agent::protocol::{FROM_NOW, TerminalSize};
use crate::api::e2b::sandbox::Sandbox;
use crate::http::body::JsonBody;
use crate::job::{Code, Problem, quoted};
use crate::runner::Stream;
use crate::services::sessions::{ProcessEvent, ProcessRequest, ProcessView};
use axum::Json;
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::stream::{self, StreamExt};
use serde::Deserialize;
use serde_json::{Value, json};

/// How long the reply to SIGKILL waits for the process to be gone.
const KILL_WAIT_MS: u64 = 2000;

#[derive(Deserialize)]
pub struct Start {
    process: Config,
    pty: Option<Pty>,
    tag: Option<String>,
    stdin: Option<bool>,
}

#[derive(Deserialize)]
struct Pty {
    #[serde(default)]
    size: Size,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Size {
    cols: u16,
    rows: u16,
}

#[derive(Deserialize)]
pub struct Update {
    process: Selector,
    pty: Option<Pty>,
}

#[derive(Deserialize)]
pub struct SendSignal {
    process: Selector,
    signal: Signal,
}

#[derive(Deserialize)]
enum Signal {
    #[serde(rename = "SIGNAL_SIGTERM")]
    Term,
    #[serde(rename = "SIGNAL_SIGKILL")]
    Kill,
}

impl From<Pty> for TerminalSize {
    fn from(Pty { size }: Pty) -> Self {
        Self { cols: size.cols, rows: size.rows }
    }
}

pub async fn start(
    sandbox: Sandbox,
    pacing: Pacing,
    Framed(start): Framed<Start>,
) -> Result<Response, Problem> {
    let note = json!(Note { config: start.process.clone(), tag: start.tag }).to_string();
    let Config { cmd, args, envs, cwd } = start.process;
    let cwd = resolve("cwd", &cwd.unwrap_or_default())?;
    let request = ProcessRequest {
        argv: Some([cmd].into_iter().chain(args).collect()),
        cwd: Some(cwd.as_str().to_owned()),
        env: Some(envs),
        stdin: Some(start.stdin.unwrap_or(true)),
        pty: start.pty.map(TerminalSize::from),
        timeout_ms: pacing.timeout_ms,
        note: Some(note),
        expects_follower: true,
        ..ProcessRequest::default()
    };
    let process = match sandbox.sessions.start_process(sandbox.caller.clone(), &sandbox.open, request).await {
        Ok(process) => process,
        Err(problem) => {
            let name = quoted(cwd.as_str());
            return Err(match sandbox.sessions.stat(&sandbox.caller, &sandbox.open, cwd).await {
                Err(missing) if missing.code == Code::NotFound => {
                    Problem::new(Code::Invalid, format!("cwd {name} does not exist"))
                }
                _ => problem,
            });
        }
    };
    follow(sandbox, pacing, process, [0, 0]).await
}

pub async fn connect(
    sandbox: Sandbox,
    pacing: Pacing,
    Framed(request): Framed<Selection>,
) -> Result<Response, Problem> {
    let process = request.process.find(&sandbox).await?;
    follow(sandbox, pacing, process, FROM_NOW).await
}

async fn follow(
    sandbox: Sandbox,
    pacing: Pacing,
    process: ProcessView,
    from: [u64; 2],
) -> Result<Response, Problem> {
    let ProcessView { pid, pty, .. } = process;
    let open = sandbox.open.clone();
    let progress = sandbox.sessions.follow_process(&sandbox.caller, &open, pid, from).await?;
    let events = progress.map(move |event| match event? {
        ProcessEvent::Output { stream, bytes, .. } => {
            let name = match stream {
                Stream::Stdout if pty => "pty",
                Stream::Stdout => "stdout",
                Stream::Stderr => "stderr",
            };
            Ok(json!({ "event": { "data": { name: STANDARD.encode(bytes) } } }))
        }
        ProcessEvent::Exited(_) if open.is_closed() => Err(Problem::stopping()),
        ProcessEvent::Exited(process) if process.timed_out => Err(deadline_exceeded()),
        ProcessEvent::Exited(process) => Ok(json!({ "event": { "end": end_of(&process) } })),
    });
    let messages: Messages =
        stream::iter([Ok(json!({ "event": { "start": { "pid": pid } } }))]).chain(events).boxed();
    Ok(pacing.respond(sandbox, messages, json!({ "event": { "keepalive": {} } })))
}

/// In the words of Go's `os.ProcessState`.
fn end_of(process: &ProcessView) -> Value {
    let status = match (process.exit_code, process.signal.as_deref().unwrap_or_default()) {
        (Some(code), _) => format!("exit status {code}"),
        (None, "SIGKILL") => "signal: killed".to_owned(),
        (None, "SIGTERM") => "signal: terminated".to_owned(),
        (None, "SIGINT") => "signal: interrupt".to_owned(),
        (None, name) => format!("signal: {name}"),
    };
    let exit_code = process.exit_code.unwrap_or(-1);
    let mut end = json!({ "exitCode": exit_code, "exited": process.exit_code.is_some(), "status": status });
    if exit_code != 0 {
        end["error"] = status.into();
    }
    end
}

pub async fn signal(
    sandbox: Sandbox,
    JsonBody(request): JsonBody<SendSignal>,
) -> Result<Json<Value>, Problem> {
    let Sandbox { sessions, caller, open, .. } = &sandbox;
    let pid = request.process.find(&sandbox).await?.pid;
    let name = match request.signal {
        Signal::Term => "SIGTERM",
        Signal::Kill => "SIGKILL",
    };
    request.process.explain(&sandbox, sessions.signal_process(caller, open, pid, name).await).await?;
    if matches!(request.signal, Signal::Kill) {
        // So that the client's next request does not find it.
        sessions.process(caller, open, pid, KILL_WAIT_MS).await?;
    }
    Ok(Json(json!({})))
}

pub async fn update(sandbox: Sandbox, JsonBody(request): JsonBody<Update>) -> Result<Json<Value>, Problem> {
    let pid = request.process.find(&sandbox).await?.pid;
    if let Some(pty) = request.pty {
        let resized = sandbox.sessions.resize_terminal(&sandbox.caller, &sandbox.open, pid, pty.into()).await;
        request.process.explain(&sandbox, resized).await?;
    }
    Ok(Json(json!({})))
}
