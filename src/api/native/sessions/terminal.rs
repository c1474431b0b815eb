//! A process's terminal as a WebSocket.

use super::found::Found;
use super::processes::Pid;
use crate::agent::protocol::TerminalSize;
use crate::http::body::{Named, Options};
use crate::job::{Code, Problem};
use crate::services::sessions::ProcessEvent;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::response::Response;
use futures_util::stream::{BoxStream, SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;
use std::time::Duration;
use tokio::time::timeout;

const LARGEST_MESSAGE_BYTES: usize = 1 << 20;
/// The protocol's limit on the reason in a close frame.
const LONGEST_REASON_BYTES: usize = 123;
/// A ping is sent after this much silence, so that proxies keep the connection and a lost client is noticed.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// How long the client has to answer the close frame.
const CLOSING: Duration = Duration::from_secs(5);

type Output = BoxStream<'static, Result<ProcessEvent, Problem>>;

/// Give both to resize the terminal first.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Size {
    cols: Option<u16>,
    rows: Option<u16>,
}

pub async fn attach(
    found: Found,
    Named(Pid { pid }): Named<Pid>,
    Options(size): Options<Size>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Problem> {
    let Found { sessions, caller, open } = &found;
    let upgrade = upgrade.map_err(|rejection| {
        Problem::invalid("headers", format!("connect with a WebSocket client: {}", rejection.body_text()))
    })?;
    if sessions.processes(caller, open).await?.iter().any(|process| process.pid == pid && !process.pty) {
        return Err(Problem::new(
            Code::Conflict,
            format!("process {pid} has no terminal; start it with `pty`"),
        ));
    }
    match (size.cols, size.rows) {
        (Some(cols), Some(rows)) => {
            sessions.resize_terminal(caller, open, pid, TerminalSize { cols, rows }).await?
        }
        (None, None) => {}
        _ => return Err(Problem::invalid("cols and rows", "give both or neither")),
    }
    let output = sessions.follow_process(caller, open, pid, [0, 0]).await?;
    let upgrade = upgrade.max_message_size(LARGEST_MESSAGE_BYTES).max_frame_size(LARGEST_MESSAGE_BYTES);
    Ok(upgrade.on_upgrade(move |socket| converse(socket, found, pid, output)))
}

/// Input and output run side by side, since a process may not read until its output has been taken.
async fn converse(socket: WebSocket, found: Found, pid: i32, output: Output) {
    let (mut sender, mut receiver) = socket.split();
    let last_frame = tokio::select! {
        frame = send_output(&mut sender, output) => frame,
        frame = take_input(&mut receiver, &found, pid) => frame,
        () = found.sessions.queue.closed() => Some(close_frame(close_code::AWAY, &Problem::stopping().detail)),
    };
    let close = async {
        let _ = sender.send(Message::Close(last_frame)).await;
        // Closing on unread input would reset the connection, and the client could lose the last output.
        while let Some(Ok(_)) = receiver.next().await {}
    };
    let _ = timeout(CLOSING, close).await;
}

/// Gives the frame to close with, or `None` if the client has left.
async fn send_output(sender: &mut SplitSink<WebSocket, Message>, mut output: Output) -> Option<CloseFrame> {
    loop {
        let Ok(event) = timeout(KEEP_ALIVE, output.next()).await else {
            sender.send(Message::Ping(Default::default())).await.ok()?;
            continue;
        };
        match event? {
            Ok(ProcessEvent::Output { bytes, .. }) => {
                sender.send(Message::Binary(bytes.into())).await.ok()?
            }
            Ok(ProcessEvent::Exited(process)) => {
                let exit = json!({ "exit_code": process.exit_code, "signal": process.signal });
                return Some(close_frame(close_code::NORMAL, &exit.to_string()));
            }
            Err(problem) => return Some(close_frame(close_code::ERROR, &problem.detail)),
        }
    }
}

/// Gives the frame to close with, or `None` if the client has left.
async fn take_input(receiver: &mut SplitStream<WebSocket>, found: &Found, pid: i32) -> Option<CloseFrame> {
    let Found { sessions, caller, open } = found;
    loop {
        let bytes = match receiver.next().await? {
            Ok(message @ (Message::Binary(_) | Message::Text(_))) => message.into_data().to_vec(),
            Ok(Message::Ping(_) | Message::Pong(_)) => continue,
            Ok(Message::Close(_)) => return None,
            Err(error) => return Some(close_frame(close_code::POLICY, &error.to_string())),
        };
        if bytes.is_empty() {
            continue;
        }
        match sessions.write_to_process(caller, open, pid, bytes.into(), false).await {
            Ok(()) => {}
            // The process has ended, which its output is about to report.
            Err(problem) if matches!(problem.code, Code::Conflict | Code::NotFound) => {}
            Err(problem) => return Some(close_frame(close_code::ERROR, &problem.detail)),
        }
    }
}

fn close_frame(code: u16, reason: &str) -> CloseFrame {
    let mut reason = reason.to_owned();
    while reason.len() > LONGEST_REASON_BYTES {
        reason.pop();
    }
    CloseFrame { code, reason: reason.into() }
}
