//! Input for a process's stdin or its terminal.

use super::connect::{Pacing, cut_short, respond_once, take_message};
use super::running::{Selection, Selector};
use crate::api::e2b::sandbox::Sandbox;
use crate::http::body::JsonBody;
use crate::job::Problem;
use crate::layers::UnsentReplies;
use crate::services::sessions::ProcessView;
use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::Arc;
use tokio_util::bytes::BytesMut;

/// In base64.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum Input {
    Stdin(String),
    Pty(String),
}

#[derive(Deserialize)]
pub struct SendInput {
    process: Selector,
    input: Input,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum StreamedInput {
    Start { process: Selector },
    Data { input: Input },
    Keepalive {},
}

async fn write(sandbox: &Sandbox, process: &ProcessView, input: Input) -> Result<(), Problem> {
    let encoded = match (input, process.pty) {
        (Input::Stdin(encoded), false) | (Input::Pty(encoded), true) => encoded,
        (Input::Stdin(_), true) => {
            return Err(Problem::invalid("input", "the process has a terminal; send `pty`"));
        }
        (Input::Pty(_), false) => {
            return Err(Problem::invalid("input", "the process has no terminal; send `stdin`"));
        }
    };
    let bytes = STANDARD.decode(encoded).map_err(|_| Problem::invalid("input", "is not base64"))?;
    let Sandbox { sessions, caller, open, .. } = sandbox;
    let written = sessions.write_to_process(caller, open, process.pid, bytes.into(), false).await;
    Selector::Pid(process.pid.into()).explain(sandbox, written).await
}

pub async fn send(sandbox: Sandbox, JsonBody(request): JsonBody<SendInput>) -> Result<Json<Value>, Problem> {
    write(&sandbox, &request.process.find(&sandbox).await?, request.input).await?;
    Ok(Json(json!({})))
}

pub async fn stream(
    sandbox: Sandbox,
    State(unsent): State<Arc<UnsentReplies>>,
    pacing: Pacing,
    body: Body,
) -> Result<Response, Problem> {
    tokio::select! {
        written = write_all(&sandbox, &unsent, body) => written.map(|()| respond_once(&json!({}))),
        problem = pacing.expired(&sandbox) => Err(problem),
    }
}

/// Unlike an upload, this body may pause for any time, as someone who types does.
async fn write_all(sandbox: &Sandbox, unsent: &Arc<UnsentReplies>, body: Body) -> Result<(), Problem> {
    let (mut chunks, mut buffer, mut target) = (body.into_data_stream(), BytesMut::new(), None);
    let tenant = sandbox.caller.tenant.name();
    loop {
        // A part of a message is held for as long as the client likes, so it counts as a reply that waits does.
        let _held = unsent.count(tenant, buffer.len() as u64);
        if !buffer.is_empty() && unsent.is_paused(tenant) {
            return Err(Problem::shortage("too much of this tenant's data is waiting"));
        }
        let Some(chunk) = chunks.next().await else { break };
        buffer.extend_from_slice(&chunk.map_err(|_| cut_short())?);
        while let Some(message) = take_message(&mut buffer)? {
            match (message, &target) {
                (StreamedInput::Start { process }, _) => target = Some(process.find(sandbox).await?),
                (StreamedInput::Data { input }, Some(process)) => write(sandbox, process, input).await?,
                (StreamedInput::Data { .. }, None) => {
                    return Err(Problem::invalid("data", "send `start` first"));
                }
                (StreamedInput::Keepalive {}, _) => {}
            }
        }
        if buffer.is_empty() {
            // It keeps the room of its largest message otherwise.
            buffer = BytesMut::new();
        }
    }
    if buffer.is_empty() { Ok(()) } else { Err(cut_short()) }
}

pub async fn close(sandbox: Sandbox, JsonBody(request): JsonBody<Selection>) -> Result<Json<Value>, Problem> {
    let Sandbox { sessions, caller, open, .. } = &sandbox;
    let process = request.process.find(&sandbox).await?;
    if process.pty {
        return Err(Problem::invalid("process", "a terminal has no stdin to close; send it Ctrl+D (0x04)"));
    }
    let closed = sessions.write_to_process(caller, open, process.pid, Vec::new().into(), true).await;
    request.process.explain(&sandbox, closed).await?;
    Ok(Json(json!({})))
}
