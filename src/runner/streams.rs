//! Feeds a job's stdin and drains both of its outputs, all at once.

use super::captured::Captured;
use super::client::{self, Ticket};
use super::control::Watcher;
use super::launch::Pipes;
use super::outputs::Outputs;
use super::verdict;
use crate::job::{Job, Problem};
use std::time::Duration;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;
use tokio::time::{Instant, interval_at};
use wire::Outcome;
use wire::protocol::{CellEvent, CellRequest};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(400);

pub async fn exchange(
    Pipes { stdin, stdout, stderr }: Pipes,
    job: &Job,
    watcher: Option<&dyn Watcher>,
    ticket: &mut Ticket,
) -> Result<(Captured, Outcome), Problem> {
    let mut outputs = Outputs::new(stdout, stderr)?;
    let stdin = match watcher {
        Some(watcher) => watcher.started(stdin),
        None => Some(stdin),
    };
    let stdin = if job.stdin.is_empty() || job.has_stdin_file {
        // Closing the pipe is all that an empty input takes, and a file was filled before the job began.
        drop(stdin);
        None
    } else {
        stdin.map(pipe::Sender::from_owned_fd).transpose().map_err(Problem::fault)?
    };
    let mut feed = std::pin::pin!(async {
        if let Some(mut stdin) = stdin {
            // A job need not read its input.
            let _ = stdin.write_all(&job.stdin).await;
        }
        std::future::pending::<()>().await;
    });
    let mut progress = interval_at(Instant::now() + PROGRESS_INTERVAL, PROGRESS_INTERVAL);
    let last_event = loop {
        tokio::select! {
            () = &mut feed => {}
            read = outputs.next(job.limits.output_bytes, watcher) => read?,
            _ = progress.tick(), if watcher.is_some() => ticket.ask(CellRequest::Measure)?,
            event = ticket.next() => match (event?, watcher) {
                (CellEvent::Measured(so_far), Some(watcher)) => watcher.progress(verdict::usage(&so_far)),
                (last, _) => break last,
            },
        }
        if outputs.overflowed().is_some() {
            ticket.stop();
        }
    };
    let outcome = client::outcome(last_event)?;
    Ok((outputs.finish(job.limits.output_bytes, watcher)?, outcome))
}
