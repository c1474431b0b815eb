//! Sends a copy of each line to syslog or stdout. A thread does the waiting, and lines are dropped when it falls
//! behind, so that a slow reader never holds up a job.

use crate::config::{Audit, CopyTarget};
use std::io::{self, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

const MOST_WAITING_BYTES: u64 = 4 << 20;
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);
const FLUSH_POLL: Duration = Duration::from_millis(2);
/// The facility `authpriv` with the severity `info`, and the tag.
const SYSLOG_HEADER: &str = "<86>cordon-audit: ";

#[derive(Clone)]
pub struct LogCopy {
    sender: Sender<Waiting>,
    counts: Arc<Counts>,
}

struct Waiting {
    line: String,
    counts_if_dropped: bool,
}

#[derive(Default)]
struct Counts {
    waiting_lines: AtomicU64,
    waiting_bytes: AtomicU64,
    dropped: AtomicU64,
}

enum Destination {
    Stdout,
    Syslog { path: PathBuf, connection: Option<Connection> },
}

enum Connection {
    Datagram(UnixDatagram),
    Stream(UnixStream),
}

impl LogCopy {
    /// `None` if the settings ask for no copy, or for one that would be mixed into MCP's messages.
    pub fn start(settings: &Audit, is_stdout_taken: bool) -> Option<Self> {
        let mut destination = match settings.copy {
            CopyTarget::None => return None,
            CopyTarget::Stdout if is_stdout_taken => {
                tracing::warn!("audit.copy is ignored, since stdout carries MCP; use \"syslog\"");
                return None;
            }
            CopyTarget::Stdout => Destination::Stdout,
            CopyTarget::Syslog => {
                Destination::Syslog { path: settings.syslog_socket.clone(), connection: None }
            }
        };
        let (sender, lines) = channel::<Waiting>();
        let copy = Self { sender, counts: Arc::default() };
        let counts = copy.counts.clone();
        std::thread::spawn(move || {
            let mut is_failing = false;
            for Waiting { line, counts_if_dropped } in lines {
                let sent = destination.send(&line);
                if let Err(error) = &sent {
                    counts.dropped.fetch_add(counts_if_dropped.into(), SeqCst);
                    if !is_failing {
                        tracing::warn!("cannot copy the audit log to {}: {error}", destination.name());
                    }
                }
                is_failing = sent.is_err();
                counts.waiting_bytes.fetch_sub(line.len() as u64, SeqCst);
                counts.waiting_lines.fetch_sub(1, SeqCst);
            }
        });
        Some(copy)
    }

    /// Never waits. `line` has its line end.
    pub(super) fn send(&self, line: String, counts_if_dropped: bool) {
        if self.counts.waiting_bytes.load(SeqCst) >= MOST_WAITING_BYTES {
            self.counts.dropped.fetch_add(counts_if_dropped.into(), SeqCst);
            return;
        }
        self.counts.waiting_bytes.fetch_add(line.len() as u64, SeqCst);
        self.counts.waiting_lines.fetch_add(1, SeqCst);
        // The thread lives for as long as a sender does.
        let _ = self.sender.send(Waiting { line, counts_if_dropped });
    }

    /// How many lines were dropped since the last call.
    pub(super) fn take_dropped(&self) -> u64 {
        self.counts.dropped.swap(0, SeqCst)
    }

    /// Waits briefly for the lines so far to be sent, and gives how many were not.
    pub(super) async fn flush(&self) -> u64 {
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        while self.counts.waiting_lines.load(SeqCst) > 0 && Instant::now() < deadline {
            tokio::time::sleep(FLUSH_POLL).await;
        }
        self.counts.waiting_lines.load(SeqCst)
    }
}

impl Destination {
    fn name(&self) -> String {
        match self {
            Self::Stdout => "stdout".to_owned(),
            Self::Syslog { path, .. } => path.display().to_string(),
        }
    }

    fn send(&mut self, line: &str) -> io::Result<()> {
        let Self::Syslog { path, connection } = self else { return io::stdout().write_all(line.as_bytes()) };
        let message = format!("{SYSLOG_HEADER}{line}");
        if let Some(open) = connection.as_mut()
            && open.send(&message).is_ok()
        {
            return Ok(());
        }
        // This is the first line, or syslog has been restarted.
        *connection = None;
        connection.insert(Connection::open(path)?).send(&message)
    }
}

impl Connection {
    fn open(path: &Path) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        match socket.connect(path) {
            Ok(()) => Ok(Self::Datagram(socket)),
            Err(error) if error.raw_os_error() == Some(libc::EPROTOTYPE) => {
                UnixStream::connect(path).map(Self::Stream)
            }
            Err(error) => Err(error),
        }
    }

    fn send(&mut self, message: &str) -> io::Result<()> {
        match self {
            Self::Datagram(socket) => socket.send(message.trim_end().as_bytes()).map(drop),
            Self::Stream(stream) => stream.write_all(message.as_bytes()),
        }
    }
}
