//! Feeds a job's stdin and drains both of its outputs, all at once.

use super::captured::Captured;
use super::client::{self, Ticket};
use super::control::{Stream, Watcher};
use super::launch::Pipes;
use super::verdict;
use crate::job::{Job, Problem};
use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;
use tokio::time::{Instant, interval_at};
use wire::Outcome;
use wire::protocol::{CellEvent, CellRequest};

const CHUNK_BYTES: usize = 64 * 1024;
/// More than a pipe can hold.
const MOST_CHUNKS_LEFT: usize = 64;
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
    let stdin = if job.stdin.is_empty() {
        // Closing the pipe is all that an empty input takes.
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

/// A cell's stdout and stderr. What is past the limit is read and dropped.
pub struct Outputs([Drain; 2]);

struct Drain {
    stream: Stream,
    pipe: Option<pipe::Receiver>,
    kept: Vec<u8>,
    overflowed: bool,
}

impl Outputs {
    pub fn new(stdout: OwnedFd, stderr: OwnedFd) -> Result<Self, Problem> {
        let drain = |stream, fd| {
            let pipe = Some(pipe::Receiver::from_owned_fd(fd).map_err(Problem::fault)?);
            Ok(Drain { stream, pipe, kept: Vec::new(), overflowed: false })
        };
        Ok(Self([drain(Stream::Stdout, stdout)?, drain(Stream::Stderr, stderr)?]))
    }

    /// Takes the next chunk of either. Never completes once both have ended.
    pub async fn next(&mut self, limit: u64, watcher: Option<&dyn Watcher>) -> Result<(), Problem> {
        tokio::task::consume_budget().await;
        let ready = tokio::select! {
            ready = self.0[0].readable() => ready.map(|()| 0),
            ready = self.0[1].readable() => ready.map(|()| 1),
        };
        ready
            .and_then(|which| self.0[which].take(limit, watcher, pipe::Receiver::try_read))
            .map(drop)
            .map_err(Problem::fault)
    }

    pub fn overflowed(&self) -> Option<Stream> {
        self.0.iter().find(|drain| drain.overflowed).map(|drain| drain.stream)
    }

    /// The run is over, so what the pipes hold now is all that is left of it. The runtime may not yet know that
    /// they are readable, hence the direct read.
    pub fn finish(&mut self, limit: u64, watcher: Option<&dyn Watcher>) -> Result<Captured, Problem> {
        for drain in &mut self.0 {
            for _ in 0..MOST_CHUNKS_LEFT {
                if !drain
                    .take(limit, watcher, |pipe, buffer| Ok(nix::unistd::read(pipe, buffer)?))
                    .map_err(Problem::fault)?
                {
                    break;
                }
            }
        }
        let overflowed = self.overflowed();
        let [stdout, stderr] = self.0.each_mut().map(|drain| {
            drain.overflowed = false;
            std::mem::take(&mut drain.kept)
        });
        Ok(Captured { stdout, stderr, overflowed })
    }
}

impl Drain {
    async fn readable(&self) -> io::Result<()> {
        match &self.pipe {
            Some(pipe) => pipe.readable().await,
            None => std::future::pending().await,
        }
    }

    /// Returns whether there may be more at once.
    fn take(
        &mut self,
        limit: u64,
        watcher: Option<&dyn Watcher>,
        read: impl Fn(&pipe::Receiver, &mut [u8]) -> io::Result<usize>,
    ) -> io::Result<bool> {
        let Some(pipe) = &self.pipe else { return Ok(false) };
        let mut buffer = [0; CHUNK_BYTES];
        let count = match read(pipe, &mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
            other => other?,
        };
        let chunk = &buffer[..count.min((limit as usize).saturating_sub(self.kept.len()))];
        self.overflowed |= chunk.len() < count;
        self.kept.extend_from_slice(chunk);
        if count == 0 || watcher.is_some_and(|watcher| !watcher.output(self.stream, chunk)) {
            self.pipe = None;
        }
        Ok(true)
    }
}
