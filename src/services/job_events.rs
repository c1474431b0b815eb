//! What has happened to a job so far, for any number of readers who each go at their own pace.
//!
//! Nothing is queued for a reader: it has a cursor into the output, which the job's own limit bounds, and it
//! sees only the latest progress.

use crate::job::Usage;
use crate::runner::{Control, Stream, Watcher};
use hyper::body::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use tokio::sync::watch;

/// The most output in one event.
const PIECE_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct JobEvents(watch::Sender<State>);

/// Where to report a request's progress. `None` if its client did not ask for events.
#[derive(Clone, Default)]
pub struct Follower(pub Option<Arc<JobEvents>>);

impl Follower {
    pub fn watch(&self, control: &mut Control) {
        if let Some(events) = &self.0 {
            events.set_id(&control.id);
            control.watcher = Some(events.clone());
        }
    }
}

#[derive(Default)]
struct State {
    id: String,
    attempts: u32,
    outputs: [Vec<u8>; 2],
    progress: Value,
    ending: Option<Result<Bytes, Bytes>>,
}

#[derive(Debug, PartialEq)]
pub enum Event {
    Started {
        id: String,
        attempt: u32,
    },
    Output(Stream, String),
    Progress(Value),
    /// A result or a problem, as JSON.
    Ended(Result<Bytes, Bytes>),
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Printed {
    id: String,
    stdout: String,
    stderr: String,
}

impl JobEvents {
    pub fn set_id(&self, id: &str) {
        self.0.send_modify(|state| id.clone_into(&mut state.id));
    }

    /// Reports a start, unless one has been. For a batch, or a job on another daemon, which no runner here reports.
    pub fn start_once(&self) {
        self.0.send_if_modified(|state| {
            if state.attempts > 0 {
                return false;
            }
            state.attempts = 1;
            true
        });
    }

    pub fn report(&self, progress: Value) {
        self.0.send_if_modified(|state| {
            if state.progress == progress {
                return false;
            }
            state.progress = progress;
            true
        });
    }

    /// If no output was seen, as for a replayed job, it is taken from the result.
    pub fn end(&self, ending: Result<Bytes, Bytes>) {
        self.0.send_modify(|state| {
            if state.ending.is_some() {
                return;
            }
            if let Ok(result) = &ending
                && state.outputs.iter().all(Vec::is_empty)
            {
                let Printed { id, stdout, stderr } = serde_json::from_slice(result).unwrap_or_default();
                state.outputs = [stdout, stderr].map(String::into_bytes);
                state.attempts = state.attempts.max(1);
                if !id.is_empty() {
                    state.id = id;
                }
            }
            state.ending = Some(ending);
        });
    }

    /// Waits until there is a start or a progress report to read.
    pub async fn first_event(&self) {
        let _ = self.0.subscribe().wait_for(|state| state.attempts > 0 || !state.progress.is_null()).await;
    }

    pub fn reader(self: Arc<Self>) -> Reader {
        Reader { changes: self.0.subscribe(), cursor: Cursor::default(), _events: self }
    }
}

impl Watcher for JobEvents {
    fn waiting(&self, position: u64) {
        self.report(json!({ "state": "queued", "position": position }));
    }

    fn started(&self, stdin: OwnedFd) -> Option<OwnedFd> {
        self.began();
        Some(stdin)
    }

    fn began(&self) {
        self.0.send_modify(|state| {
            *state = State {
                id: std::mem::take(&mut state.id),
                attempts: state.attempts + 1,
                ending: state.ending.take(),
                ..State::default()
            };
        });
    }

    fn output(&self, stream: Stream, bytes: &[u8]) -> bool {
        self.0.send_modify(|state| state.outputs[stream as usize].extend_from_slice(bytes));
        true
    }

    fn progress(&self, Usage { wall_ms, cpu_ms, memory_peak_bytes, .. }: Usage) {
        self.report(json!({
            "state": "running",
            "wall_ms": wall_ms,
            "cpu_ms": cpu_ms,
            "memory_peak_bytes": memory_peak_bytes,
        }));
    }
}

pub struct Reader {
    changes: watch::Receiver<State>,
    cursor: Cursor,
    _events: Arc<JobEvents>,
}

#[derive(Default)]
struct Cursor {
    attempts: u32,
    read: [usize; 2],
    progress: Value,
    ended: bool,
}

impl Reader {
    /// `None` after [`Event::Ended`].
    pub async fn next(&mut self) -> Option<Event> {
        while !self.cursor.ended {
            if let Some(event) = self.cursor.advance(&self.changes.borrow_and_update()) {
                return Some(event);
            }
            self.changes.changed().await.ok()?;
        }
        None
    }
}

impl Cursor {
    fn advance(&mut self, state: &State) -> Option<Event> {
        if self.attempts != state.attempts {
            self.attempts = state.attempts;
            self.read = [0; 2];
            return Some(Event::Started { id: state.id.clone(), attempt: state.attempts });
        }
        if self.progress != state.progress && !state.progress.is_null() {
            self.progress = state.progress.clone();
            return Some(Event::Progress(state.progress.clone()));
        }
        // The one that is less far on goes first, so that neither starves the other.
        let order = if self.read[1] < self.read[0] {
            [Stream::Stderr, Stream::Stdout]
        } else {
            [Stream::Stdout, Stream::Stderr]
        };
        for stream in order {
            let unread = &state.outputs[stream as usize][self.read[stream as usize]..];
            let piece = &unread[..unread.len().min(PIECE_BYTES)];
            let is_last = state.ending.is_some() && piece.len() == unread.len();
            let piece = if is_last { piece } else { whole_characters(piece) };
            if !piece.is_empty() {
                self.read[stream as usize] += piece.len();
                return Some(Event::Output(stream, String::from_utf8_lossy(piece).into_owned()));
            }
        }
        self.ended = state.ending.is_some();
        state.ending.clone().map(Event::Ended)
    }
}

/// Without the start of a character whose rest may yet come.
pub fn whole_characters(bytes: &[u8]) -> &[u8] {
    let tail = bytes.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
    let unfinished = std::str::from_utf8(tail).is_err_and(|error| error.error_len().is_none());
    &bytes[..bytes.len() - if unfinished { tail.len() } else { 0 }]
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
            #![proptest_config(crate::job::seeded())]
            #[test]
            fn however_output_is_cut_the_events_spell_the_result(
                pieces in prop::collection::vec(prop::collection::vec(prop::sample::select(b"a\xf0\x9f\x98\x80\xc3\xa9\xff".to_vec()), 0..4), 0..12),
            ) {
    let mut state = State::default();
    let mut cursor = Cursor::default();
    let mut text = String::new();
                let mut drain = |state: &State| {
                    while let Some(Event::Output(_, piece)) = cursor.advance(state) {
                        text += &piece;
                    }
                };
                for piece in &pieces {
                    state.outputs[0].extend(piece);
                    drain(&state);
                }
                state.ending = Some(Ok(Bytes::new()));
                drain(&state);
                prop_assert_eq!(text, String::from_utf8_lossy(&pieces.concat()).into_owned());
            }
        }
}
