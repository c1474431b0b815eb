//! `/execute`: submits a run, and streams its lines for as long as the client stays.

use super::contexts;
use super::lines::{Finished, Lines};
use crate::api::e2b::sandbox::Sandbox;
use crate::http::body::JsonBody;
use crate::job::{Problem, ReturnFiles};
use crate::layers::UnsentReplies;
use crate::runner::Stream;
use crate::services::cpu_pool;
use crate::services::job_events::{Event, Follower, JobEvents, Reader};
use crate::services::sessions::{ContextView, SessionCode};
use crate::trace;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures_util::future::{BoxFuture, ready};
use futures_util::{FutureExt, stream};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

const HEADERS: [(&str, &str); 3] =
    [("content-type", "application/x-ndjson"), ("cache-control", "no-cache"), ("x-accel-buffering", "no")];
/// The longest silence.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// Output is gathered for this long, as in Jupyter, since callers expect one `print` to be one message.
const GATHER: Duration = Duration::from_millis(100);
/// Has an interpreter leave an exception's traceback out of stderr.
const QUIET_TRACEBACK: &str = "CORDON_QUIET_TRACEBACK";

#[derive(Deserialize)]
#[serde(expecting = "a JSON object")]
pub struct Execution {
    code: String,
    context_id: Option<String>,
    language: Option<String>,
    env_vars: Option<BTreeMap<String, String>>,
}

/// A refusal is an HTTP error if it comes before the first line, and otherwise an `error` line.
pub async fn execute(
    sandbox: Sandbox,
    State(unsent): State<Arc<UnsentReplies>>,
    JsonBody(execution): JsonBody<Execution>,
) -> Result<Response, Problem> {
    let context = match (&execution.context_id, &execution.language) {
        (Some(_), Some(_)) => {
            return Err(Problem::invalid("context_id and language", "give only one of them"));
        }
        (Some(id), None) => contexts::with_id(&sandbox, id)?,
        (None, language) => contexts::default_of(&sandbox, language.as_deref())?,
    };
    let events = Arc::new(JobEvents::default());
    // A task, so that the run goes on while the client is slow, and is interrupted when the client leaves.
    let task = AbortOnDropHandle::new(tokio::spawn(trace::carry(run(
        sandbox.clone(),
        context,
        execution,
        events.clone(),
        unsent,
    ))));
    let mut outcome = async { task.await.map_err(Problem::fault)? }.boxed();
    tokio::select! {
        finished = &mut outcome => outcome = ready(Ok(finished?)).boxed(),
        () = events.first_event() => {}
        () = sleep(KEEP_ALIVE) => {}
    }
    let following = Following { sandbox, reader: events.clone().reader(), events: Some(events), outcome };
    let chunks = stream::try_unfold(Some(following), async |following| match following {
        Some(following) => following.next_chunk().await.map(Some),
        None => Ok(None),
    });
    Ok((HEADERS, Body::from_stream(chunks)).into_response())
}

async fn run(
    sandbox: Sandbox,
    context: ContextView,
    execution: Execution,
    events: Arc<JobEvents>,
    unsent: Arc<UnsentReplies>,
) -> Result<Finished, Problem> {
    let Sandbox { sessions, caller, open } = sandbox;
    let mut env = execution.env_vars.unwrap_or_default();
    env.insert(QUIET_TRACEBACK.to_owned(), "1".to_owned());
    let request = SessionCode {
        code: execution.code,
        language: Some(context.language.clone()),
        context: Some(context.name.clone()),
        env: Some(env),
        return_files: Some(ReturnFiles::None),
        ..SessionCode::default()
    };
    let mut submission = sessions.prepare_run(&open, caller, request).await?;
    sessions.jobs.check_abuse(&submission)?;
    Follower(Some(events)).watch(&mut submission.control);
    // No other run can change the count until the submission is dropped.
    let submission = Arc::new(submission);
    let count_runs =
        || sessions.find_context(&open, &context.name, Some(&context.language)).map(|view| view.runs);
    let runs_before = count_runs()?;
    let result = sessions.jobs.submit(submission.clone()).await?;
    let forms = result.session.iter().flat_map(|run| &run.outputs).flat_map(|displayed| displayed.values());
    let bytes = result.stdout.len() + result.stderr.len() + forms.map(cpu_pool::json_bytes).sum::<usize>();
    let unsent = unsent.count(open.tenant(), bytes as u64);
    Ok(Finished { result, _unsent: unsent, runs_before, runs_after: count_runs().unwrap_or(0) })
}

struct Following {
    sandbox: Sandbox,
    /// `None` once they have been ended.
    events: Option<Arc<JobEvents>>,
    reader: Reader,
    outcome: BoxFuture<'static, Result<Finished, Problem>>,
}

impl Following {
    /// The next lines, and itself unless they are the last.
    async fn next_chunk(mut self) -> io::Result<(Bytes, Option<Self>)> {
        let mut printed = Printed::default();
        let mut send_at = Instant::now() + KEEP_ALIVE;
        loop {
            tokio::select! {
                biased;
                outcome = &mut self.outcome => return self.chunk_after_end(printed, outcome).await,
                () = sleep_until(send_at) => return Ok((printed.into_lines().or_keepalive(), Some(self))),
                Some(event) = self.reader.next() => {
                    if let Event::Output(stream, text) = event {
                        printed.add(stream, &text);
                        if printed.is_full() {
                            return Ok((printed.into_lines().or_keepalive(), Some(self)));
                        }
                        send_at = send_at.min(Instant::now() + GATHER);
                    }
                }
            }
        }
    }

    async fn chunk_after_end(
        mut self,
        mut printed: Printed,
        outcome: Result<Finished, Problem>,
    ) -> io::Result<(Bytes, Option<Self>)> {
        if self.sandbox.sessions.with_owner(&self.sandbox.open.id).is_none() {
            // The SDKs take a broken connection as the sign that a sandbox was killed during a run.
            return Err(io::Error::other("the sandbox has ended"));
        }
        if let Some(events) = self.events.take() {
            events.end(Ok(Bytes::new()));
        }
        while let Some(event) = self.reader.next().await {
            if let Event::Output(stream, text) = event {
                printed.add(stream, &text);
            }
            if printed.is_full() {
                self.outcome = ready(outcome).boxed();
                return Ok((printed.into_lines().or_keepalive(), Some(self)));
            }
        }
        Ok((printed.into_lines().end_with(outcome), None))
    }
}

/// Output that has not been sent.
#[derive(Default)]
struct Printed {
    stdout: String,
    stderr: String,
}

impl Printed {
    fn add(&mut self, stream: Stream, text: &str) {
        match stream {
            Stream::Stdout => self.stdout.push_str(text),
            Stream::Stderr => self.stderr.push_str(text),
        }
    }

    /// Escaping can make a chunk six times as large, so a client that is behind gets several.
    fn is_full(&self) -> bool {
        self.stdout.len() + self.stderr.len() >= 256 * 1024
    }

    fn into_lines(self) -> Lines {
        let mut lines = Lines::default();
        lines.add_output("stdout", &self.stdout);
        lines.add_output("stderr", &self.stderr);
        lines
    }
}
