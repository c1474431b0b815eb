//! A session's processes.

use super::found::Found;
use crate::agent::protocol::TerminalSize;
use crate::http::body::{JsonBody, Named, Options, upload_of};
use crate::http::events::{self, SentEvent};
use crate::job::{JobResult, Problem};
use crate::runner::Stream;
use crate::services::job_events::whole_characters;
use crate::services::sessions::{ProcessEvent, ProcessRequest, ProcessView};
use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use futures_util::{TryStreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

#[derive(Deserialize)]
pub struct Pid {
    pub pid: i32,
}

#[derive(Serialize, JsonSchema)]
pub struct ProcessList {
    processes: Vec<ProcessView>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Wait {
    /// How long to wait for it to exit.
    #[serde(default)]
    wait_ms: u64,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Closing {
    /// Close its stdin after these bytes.
    #[serde(default)]
    close: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct SignalRequest {
    /// Such as `SIGTERM`.
    signal: String,
}

pub async fn start(
    Found { sessions, caller, open }: Found,
    JsonBody(request): JsonBody<ProcessRequest>,
) -> Result<(StatusCode, Json<ProcessView>), Problem> {
    Ok((StatusCode::CREATED, Json(sessions.start_process(caller, &open, request).await?)))
}

pub async fn list(Found { sessions, caller, open }: Found) -> Result<Json<ProcessList>, Problem> {
    Ok(Json(ProcessList { processes: sessions.processes(&caller, &open).await? }))
}

pub async fn show(
    Found { sessions, caller, open }: Found,
    Named(Pid { pid }): Named<Pid>,
    Options(Wait { wait_ms }): Options<Wait>,
) -> Result<Json<ProcessView>, Problem> {
    tokio::select! {
        view = sessions.process(&caller, &open, pid, wait_ms) => view.map(Json),
        () = sessions.queue.closed(), if wait_ms > 0 => Err(Problem::stopping()),
    }
}

pub async fn write(
    Found { sessions, caller, open }: Found,
    Named(Pid { pid }): Named<Pid>,
    Options(Closing { close }): Options<Closing>,
    body: Body,
) -> Result<StatusCode, Problem> {
    sessions.write_to_process(&caller, &open, pid, upload_of(body), close).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn signal(
    Found { sessions, caller, open }: Found,
    Named(Pid { pid }): Named<Pid>,
    JsonBody(request): JsonBody<SignalRequest>,
) -> Result<StatusCode, Problem> {
    sessions.signal_process(&caller, &open, pid, &request.signal).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn resize(
    Found { sessions, caller, open }: Found,
    Named(Pid { pid }): Named<Pid>,
    JsonBody(size): JsonBody<TerminalSize>,
) -> Result<StatusCode, Problem> {
    sessions.resize_terminal(&caller, &open, pid, size).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn follow(
    Found { sessions, caller, open }: Found,
    Named(Pid { pid }): Named<Pid>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let mut text = OutputText { sent: [0; 2], unfinished: Default::default() };
    if let Some(id) = headers.get("last-event-id").filter(|id| !id.is_empty()) {
        let offsets = id.to_str().ok().and_then(|id| id.split_once('-'));
        let offsets = offsets.and_then(|(stdout, stderr)| Some([stdout.parse().ok()?, stderr.parse().ok()?]));
        text.sent =
            offsets.ok_or_else(|| Problem::invalid("Last-Event-ID", "is not the id of a process's event"))?;
    }
    let progress = sessions.follow_process(&caller, &open, pid, text.sent).await?;
    let sent =
        progress.map_ok(move |event| stream::iter(text.events_of(event).into_iter().map(Ok))).try_flatten();
    Ok(events::send_all(sent, sessions.queue.clone()))
}

/// Turns a process's bytes into events of text. An event's id is how far stdout and stderr have been sent.
struct OutputText {
    sent: [u64; 2],
    /// The start of a character whose rest may yet come.
    unfinished: [Vec<u8>; 2],
}

impl OutputText {
    fn events_of(&mut self, event: ProcessEvent) -> Vec<SentEvent> {
        let mut events = Vec::new();
        match event {
            ProcessEvent::Output { stream, offset, bytes } => {
                let which = stream as usize;
                let dropped = offset
                    .saturating_sub(self.sent[which].saturating_add(self.unfinished[which].len() as u64));
                if dropped > 0 {
                    events.extend(self.take_text(stream, true));
                    self.sent[which] = offset;
                    events
                        .push(self.event("dropped", json!({ "stream": name_of(stream), "bytes": dropped })));
                }
                self.unfinished[which].extend(bytes);
                events.extend(self.take_text(stream, false));
            }
            ProcessEvent::Exited(view) => {
                for stream in [Stream::Stdout, Stream::Stderr] {
                    events.extend(self.take_text(stream, true));
                }
                events.push(self.event("exit", json!(view)));
            }
        }
        events
    }

    fn take_text(&mut self, stream: Stream, is_last: bool) -> Option<SentEvent> {
        let bytes = &mut self.unfinished[stream as usize];
        let length = if is_last { bytes.len() } else { whole_characters(bytes).len() };
        if length == 0 {
            return None;
        }
        let (text, exact) = JobResult::encode_stream(bytes.drain(..length).collect());
        let mut data = json!({ "text": text });
        if let Some(exact) = exact {
            data["text_base64"] = exact.into();
        }
        self.sent[stream as usize] = self.sent[stream as usize].saturating_add(length as u64);
        Some(self.event(name_of(stream), data))
    }

    fn event(&self, name: &'static str, data: serde_json::Value) -> SentEvent {
        SentEvent { name, id: Some(format!("{}-{}", self.sent[0], self.sent[1])), data }
    }
}

fn name_of(stream: Stream) -> &'static str {
    if stream == Stream::Stdout { "stdout" } else { "stderr" }
}
