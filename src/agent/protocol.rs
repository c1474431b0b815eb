//! What the gateway and a session's agent say to each other.
//!
//! The gateway makes every socket and pipe, and takes no descriptor from the agent. It begins with a [`Handover`] on
//! the cell's socket. After that it sends [`Order`]s on the control channel, and the agent sends [`Notice`]s. Each
//! [`Request`] comes on a [`super::Connection`] of its own.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io;
use wire::{Exit, Fd};

/// A process's command is shown up to this length.
pub const MOST_COMMAND_CHARS: usize = 1000;

/// The number of the interpreter that starts with the cell, on the cell's own socket and pipes.
pub const FIRST_INTERPRETER: u64 = 0;
/// The most entries in one listing.
pub const MAX_ENTRIES: usize = 10_000;
/// As the offsets of [`Request::Follow`]: skip all that has been written.
pub const FROM_NOW: [u64; 2] = [u64::MAX; 2];
/// With an inode number, the name that an uploaded file has just before it gets its own.
pub const UPLOAD_PREFIX: &str = ".cordon-upload-";

/// In a warm start `runtimes/python/cordon_session.py` reads this, by the order of its descriptors.
#[derive(Serialize, Deserialize)]
pub struct Handover {
    pub control: Fd,
    /// The agent's own.
    pub oom_score_adj: Fd,
    /// A file with the first interpreter's command, if there is to be one.
    pub interpreter: Option<Fd>,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// A connection, which brings one request.
    Serve(Fd),
    StartInterpreter {
        number: u64,
        command: Fd,
        cwd: Option<String>,
        driver: Fd,
        stdout: Fd,
        stderr: Fd,
    },
}

/// The numbers are the gateway's.
#[derive(Serialize, Deserialize)]
pub enum Notice {
    InterpreterEnded { number: u64, exit: Exit },
    ProcessEnded { number: u64 },
}

/// The agent sends an empty part at once, to show that it is alive. Then comes a [`Reply`] of the type named here.
/// "Data" is any number of parts, and then an empty one.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// From now on, this interpreter and what it starts are the present run. → whether it is still alive
    BeginRun { interpreter: u64 },
    /// What it has started lives on. → `()`
    KillInterpreter { interpreter: u64 },
    /// Asks for nothing but the empty part.
    Ping,

    /// → [`ProcessInfo`]
    Start(ProcessSpec),
    /// → a list of [`ProcessInfo`]
    ListProcesses,
    /// → its [`ProcessSpec::note`], or `None` once it has exited.
    ReadNote { pid: i32 },
    /// Waits so long for it to exit. → [`ProcessInfo`], then one part each for what is kept of stdout and stderr.
    Inspect { pid: i32, wait_ms: u64 },
    /// From these offsets in stdout and stderr. → `()`, then [`Progress`] up to the last.
    Follow { pid: i32, from: [u64; 2] },
    /// Data follows. → `()`
    Input { pid: i32, close: bool },
    /// → `()`
    Signal { pid: i32, signal: i32 },
    /// → `()`
    Resize { pid: i32, size: TerminalSize },

    /// → [`Entry`]
    Stat { path: String },
    /// → [`Listing`]
    List { path: String, depth: usize },
    /// → [`Entry`]
    MakeFolder { path: String },
    /// → [`Entry`]
    Move { from: String, to: String },
    /// → `()`
    Remove { path: String, recursive: bool },
    /// → its size, then data.
    Read { path: String },
    /// Data follows. → `()`
    Write { path: String },
    /// → `()`, then a [`Reply`] with a [`Change`] for each.
    Watch { path: String, recursive: bool },
    /// → `()`, then data.
    PackTar { path: String },
    /// Data follows. → `()`
    UnpackTar { path: String },

    /// → `()`. From then on the connection is the TCP stream.
    Dial { port: u16 },
}

pub type Reply<T> = Result<T, Refusal>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal {
    pub errno: i32,
    pub message: String,
}

impl Refusal {
    pub fn new(errno: i32, message: impl Into<String>) -> Self {
        Self { errno, message: message.into() }
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        match (error.raw_os_error(), error.kind()) {
            (Some(errno), _) => Self::new(errno, nix::errno::Errno::from_raw(errno).desc()),
            (None, io::ErrorKind::StorageFull) => Self::new(libc::ENOSPC, error.to_string()),
            (None, _) => Self::new(libc::EINVAL, error.to_string()),
        }
    }
}

impl From<nix::errno::Errno> for Refusal {
    fn from(errno: nix::errno::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

#[derive(Serialize, Deserialize)]
pub struct ProcessSpec {
    pub number: u64,
    pub argv: Vec<String>,
    pub env: BTreeMap<String, String>,
    pub cwd: Option<String>,
    pub has_stdin: bool,
    pub terminal: Option<TerminalSize>,
    pub timeout_ms: Option<u64>,
    /// How much is kept of each stream.
    pub output_bytes: u64,
    /// Kept for the gateway while the process runs.
    pub note: Option<String>,
    /// A follower is about to come, and must miss no output.
    pub expects_follower: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `cols` and `rows`")]
pub struct TerminalSize {
    pub cols: u16,
    pub rows: u16,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ProcessInfo {
    pub pid: i32,
    /// Its arguments between spaces, shortened.
    pub command: String,
    pub has_terminal: bool,
    pub exit: Option<Exit>,
    pub timed_out: bool,
    /// How many bytes were dropped from the middle of stdout and of stderr.
    pub dropped: [u64; 2],
}

#[derive(Serialize, Deserialize)]
pub enum Progress {
    /// A part follows, with the bytes. If `offset` is past the last part's end, those between were dropped.
    Output {
        is_stderr: bool,
        offset: u64,
    },
    Exited(ProcessInfo),
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Entry {
    pub path: String,
    #[serde(rename = "type")]
    pub kind: EntryKind,
    pub size: u64,
    /// The permission bits.
    pub mode: u32,
    /// As in RFC 3339.
    pub modified: String,
    /// What a link holds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EntryKind {
    File,
    Directory,
    Symlink,
    Other,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Listing {
    pub entries: Vec<Entry>,
    /// There were more than 10,000, or their paths came to more than 4 MiB.
    pub truncated: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Change {
    pub path: String,
    #[serde(rename = "type")]
    pub kind: ChangeKind,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ChangeKind {
    Create,
    Write,
    Remove,
    /// The path is the old name. The new one gets `Create`.
    Rename,
    Chmod,
    /// The kernel has dropped some changes.
    Overflow,
}
