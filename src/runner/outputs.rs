//! Reads a cell's stdout and stderr.

use super::captured::Captured;
use super::control::{Stream, Watcher};
use crate::agent::KeptOutput;
use crate::job::Problem;
use nix::fcntl::{FcntlArg, fcntl};
use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;
use tokio::net::unix::pipe;
use tokio::time::{Instant, sleep_until};

const CHUNK_BYTES: usize = 64 * 1024;
/// More than a pipe can hold.
const MOST_CHUNKS_LEFT: usize = 64;
/// A job that makes small writes more often than this is read at this interval.
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// A job that writes this much between two reads could fill its pipe during a pause.
const LARGE_READ_BYTES: usize = CHUNK_BYTES / 2;

/// A cell's stdout and stderr. What is past the limit is read and dropped.
pub struct Outputs([Drain; 2]);

struct Drain {
    stream: Stream,
    pipe: Pipe,
    last_read: Option<Instant>,
    kept: Vec<u8>,
    overflowed: bool,
    /// Takes the place of `kept` after [`Outputs::keep_ends`].
    ends: Option<KeptOutput>,
}

enum Pipe {
    /// In the runtime's epoll set, so that each write wakes the reader.
    Watched(pipe::Receiver),
    /// Out of that set, and read again at this time. Waking a reader costs the job several times what a small write
    /// does, and an unbuffered program makes one or two writes for each line.
    Polled(OwnedFd, Instant),
    Closed,
}

impl Outputs {
    pub fn new(stdout: OwnedFd, stderr: OwnedFd) -> Result<Self, Problem> {
        let drain = |stream, fd| {
            let pipe = Pipe::Watched(pipe::Receiver::from_owned_fd(fd).map_err(Problem::fault)?);
            Ok(Drain { stream, pipe, last_read: None, kept: Vec::new(), overflowed: false, ends: None })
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
        let which = ready.map_err(Problem::fault)?;
        // What a polled stream holds was probably written first, as lines of output are before an error.
        let other = &mut self.0[1 - which];
        if matches!(other.pipe, Pipe::Polled(..)) {
            other.take(limit, watcher, pipe::Receiver::try_read).map_err(Problem::fault)?;
        }
        let drain = &mut self.0[which];
        let count = drain.take(limit, watcher, pipe::Receiver::try_read).map_err(Problem::fault)?;
        drain.pace(count).map_err(Problem::fault)
    }

    pub fn is_closed(&self) -> bool {
        self.0.iter().all(|drain| matches!(drain.pipe, Pipe::Closed))
    }

    /// Begins a session's run, whose output starts with what was kept from before it.
    pub fn resume(&mut self, limit: u64, watcher: Option<&dyn Watcher>) {
        for drain in &mut self.0 {
            drain.overflowed = false;
            // Half of the limit is left for the run itself.
            drain.kept.truncate(limit as usize / 2);
            if let Some(watcher) = watcher.filter(|_| !drain.kept.is_empty()) {
                watcher.output(drain.stream, &drain.kept);
            }
        }
    }

    /// Until this run finishes, no stream overflows. Each keeps `limit` bytes, half from its start and half from its end.
    pub fn keep_ends(&mut self, limit: u64) {
        for drain in &mut self.0 {
            drain.ends.insert(KeptOutput::new(limit)).push(&std::mem::take(&mut drain.kept));
        }
    }

    pub fn overflowed(&self) -> Option<Stream> {
        self.0.iter().find(|drain| drain.overflowed).map(|drain| drain.stream)
    }

    /// The run is over, so what the pipes hold now is all that is left of it. The runtime may not yet know that
    /// they are readable, hence the direct read.
    pub fn finish(&mut self, limit: u64, watcher: Option<&dyn Watcher>) -> Result<Captured, Problem> {
        for drain in &mut self.0 {
            for _ in 0..MOST_CHUNKS_LEFT {
                let count = drain.take(limit, watcher, |pipe, buffer| Ok(nix::unistd::read(pipe, buffer)?));
                if count.map_err(Problem::fault)? == 0 {
                    break;
                }
            }
        }
        let overflowed = self.overflowed();
        let mut has_gap = false;
        for drain in &mut self.0 {
            let Some(ends) = drain.ends.take() else { continue };
            drain.kept = ends.kept();
            if ends.dropped_bytes() > 0 {
                has_gap = true;
                let middle = drain.kept.len() / 2;
                let mark = format!("\n[{} bytes were dropped here]\n", ends.dropped_bytes());
                drain.kept.splice(middle..middle, mark.into_bytes());
            }
        }
        let [stdout, stderr] = self.0.each_mut().map(|drain| {
            drain.overflowed = false;
            std::mem::take(&mut drain.kept)
        });
        Ok(Captured { stdout, stderr, overflowed, has_gap })
    }
}

impl Drain {
    async fn readable(&self) -> io::Result<()> {
        match &self.pipe {
            Pipe::Watched(pipe) => pipe.readable().await,
            Pipe::Polled(_, due) => {
                sleep_until(*due).await;
                Ok(())
            }
            Pipe::Closed => std::future::pending().await,
        }
    }

    /// Chooses how to wait for more, after a read of `count` bytes.
    fn pace(&mut self, count: usize) -> io::Result<()> {
        let now = Instant::now();
        let is_small = (1..LARGE_READ_BYTES).contains(&count);
        let is_soon = self.last_read.is_some_and(|last| now < last + POLL_INTERVAL);
        if count > 0 {
            self.last_read = Some(now);
        }
        self.pipe = match std::mem::replace(&mut self.pipe, Pipe::Closed) {
            Pipe::Watched(pipe) if is_small && is_soon && has_usual_capacity(&pipe) => {
                Pipe::Polled(pipe.into_nonblocking_fd()?, now + POLL_INTERVAL)
            }
            Pipe::Polled(fd, _) if is_small => Pipe::Polled(fd, now + POLL_INTERVAL),
            Pipe::Polled(fd, _) => Pipe::Watched(pipe::Receiver::from_owned_fd_unchecked(fd)?),
            unchanged => unchanged,
        };
        Ok(())
    }

    /// Gives the number of bytes read, which is 0 if there are none for now or none to come.
    fn take(
        &mut self,
        limit: u64,
        watcher: Option<&dyn Watcher>,
        read_watched: impl Fn(&pipe::Receiver, &mut [u8]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut buffer = [0; CHUNK_BYTES];
        let read = match &self.pipe {
            Pipe::Watched(pipe) => read_watched(pipe, &mut buffer),
            Pipe::Polled(fd, _) => nix::unistd::read(fd, &mut buffer).map_err(io::Error::from),
            Pipe::Closed => return Ok(0),
        };
        let count = match read {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(0),
            other => other?,
        };
        let held_bytes = self.ends.as_ref().map_or(self.kept.len(), KeptOutput::held_bytes);
        let chunk = &buffer[..count.min((limit as usize).saturating_sub(held_bytes))];
        if let Some(ends) = &mut self.ends {
            ends.push(&buffer[..count]);
        } else {
            self.overflowed |= chunk.len() < count;
            self.kept.extend_from_slice(chunk);
        }
        if count == 0 || watcher.is_some_and(|watcher| !watcher.output(self.stream, chunk)) {
            self.pipe = Pipe::Closed;
        }
        Ok(count)
    }
}

/// Linux gives tiny pipes to a uid that is past `fs.pipe-user-pages-soft`. A job would fill one between two polls.
fn has_usual_capacity(pipe: &pipe::Receiver) -> bool {
    fcntl(pipe, FcntlArg::F_GETPIPE_SZ).is_ok_and(|bytes| bytes as usize >= CHUNK_BYTES)
}
