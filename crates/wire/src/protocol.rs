//! What the supervisor and its one client (the gateway, or `cordon run`) say to each other.
//!
//! The client decides which cells and templates exist, and numbers them. The supervisor does not trust it: it
//! caps their number and their limits, and builds them only from what its catalog holds.

use crate::catalog::Preloads;
use crate::channel::BadMessage;
use crate::failure::Failure;
use crate::fd::Fd;
use crate::limits::CellLimits;
use crate::outcome::Outcome;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Names a cell or a template. No two that exist at once have the same.
pub type Id = u64;
/// An id also has to fit an epoll token.
pub const MAX_ID: Id = 1 << 56;

pub const FULL_CPU_WEIGHT: u64 = 100;

/// The supervisor's first message.
#[derive(Debug, Serialize, Deserialize)]
pub struct Greeting {
    /// Lower ones may belong to an earlier client's cells, which are still dying.
    pub first_id: Id,
    pub generation: Generation,
    /// For a gateway: the listening sockets, or standard input for an MCP client.
    pub sockets: Vec<Fd>,
}

/// One loading of the operator's files.
#[derive(Debug, Serialize, Deserialize)]
pub struct Generation {
    pub number: u64,
    /// For a gateway, from the loader. The supervisor passes both on unread.
    pub settings: Option<Fd>,
    pub package_folder: Option<Fd>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Request {
    Cell {
        id: Id,
        request: CellRequest,
    },
    StartTemplate {
        id: Id,
        spec: TemplateSpec,
    },
    /// It ends once the cells that are being built from it are ready.
    DropTemplate {
        id: Id,
    },
    /// Starts a disk helper, which takes its task from this channel and answers there.
    DiskHelper(Fd),
    /// The gateway is confined and accepts connections.
    Ready,
    Pong,
    /// The gateway has seen a change in the package folder.
    ReloadPackages,
    /// The answer to [`Event::Reload`]: the new generation is in force, or else why the gateway refused it.
    Reloaded(Result<(), String>),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum CellRequest {
    Build(CellSpec),
    /// Starts the job now, or as soon as the cell is ready. Both files go to the cell unread.
    Start {
        limits: CellLimits,
        /// The job's archive.
        input: Fd,
        /// An empty file for what it makes.
        output: Fd,
    },
    Measure,
    Stop,
    /// The rest are for sessions. Each limit is at most the session's own, or its ceiling.
    BeginRun {
        timeout_ms: u64,
        cpu_ms: Option<u64>,
        memory_mb: u64,
    },
    Interrupt,
    /// Between runs, this only asks what the session has used since it was last told.
    EndRun,
    /// Whether the session goes on between runs. Otherwise it is frozen then.
    StayAwake(Option<Awake>),
    /// A channel on which PID 1 takes one request about files and answers it. The supervisor reads neither.
    File(Fd),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Awake {
    pub memory_mb: u64,
    /// Its claim on busy cores, where a job's is [`FULL_CPU_WEIGHT`].
    pub cpu_weight: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CellSpec {
    /// Which generation to build from. Any but one that is being checked means the one in force.
    pub generation: u64,
    /// A name in [`crate::catalog::Catalog::roots`].
    pub root: String,
    pub policy: String,
    pub limits: CellLimits,
    pub launch: Launch,
    pub features: Features,
    /// The name of the session's disk, which then holds its writable folders.
    pub disk: Option<String>,
    /// Names from the operator's configuration.
    pub volumes: Vec<String>,
    /// Whether to make the root's [`crate::catalog::Root::user_binds`].
    pub renames_user: bool,
}

/// What waits in a cell for its job.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Launch {
    /// The launcher, which then executes the job's command.
    Exec,
    /// A runtime that has been started ahead. It reads the job's command from descriptor 3.
    Ahead { runtime: String },
    /// A template's fork.
    Fork { template: Id },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Features {
    /// It has a socket in place of stdin, and it has many runs.
    pub session: bool,
    /// A socket listens on its loopback, for the gateway to accept on.
    pub proxy: bool,
    /// Its stdin is a regular file, which its PID 1 fills.
    pub stdin_file: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TemplateSpec {
    pub generation: u64,
    pub root: String,
    pub runtime: String,
    pub preloads: Preloads,
    /// The kernel lays out the address space by this at `execve`, so no fork can have another.
    pub stack_mb: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    Cell {
        id: Id,
        event: CellEvent,
    },
    TemplateReady {
        id: Id,
        /// The top-level modules that it has imported, between spaces.
        modules: String,
        private_bytes: Option<u64>,
    },
    /// It did not start, or it died.
    TemplateFailed {
        id: Id,
        failure: Failure,
    },
    /// A new generation, which the gateway can try out and must answer with [`Request::Reloaded`]; or why none
    /// could be made, which needs no answer.
    Reload {
        kind: ReloadKind,
        /// By [`crate::now`]. The files were read after this.
        began: Duration,
        candidate: Result<Generation, String>,
    },
    Ping,
    /// Stop admitting, answer what is under way, and exit.
    Drain,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ReloadKind {
    /// The operator asked for it.
    Files,
    /// The package set may have changed. The configuration file is not read again, since it may be half edited.
    Packages,
}

/// A cell's last event is `Ended` or `Failed`. One that is stopped before it has a job has neither.
/// `Start` for a cell that has ended gets another `Failed`; the first is the one that counts.
#[derive(Debug, Serialize, Deserialize)]
pub enum CellEvent {
    /// It has been built, and waits for a job.
    Ready,
    Started(Started),
    /// What a running job has used so far.
    Measured(Outcome),
    /// A session's run is over, and the session goes on.
    RunEnded(Outcome),
    Ended(Outcome),
    Failed(Failure),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Started {
    pub policy_sha256: String,
    pub streams: Streams,
    /// See [`crate::catalog::RefusalRules::client_answers`].
    pub seccomp_listener: Option<Fd>,
}

/// The client's ends of what connects it to a job.
#[derive(Debug, Serialize, Deserialize)]
pub struct Streams {
    /// For a session, the socket to its driver.
    pub stdin: Fd,
    pub stdout: Fd,
    pub stderr: Fd,
    pub proxy_listener: Option<Fd>,
    /// For a session, its main process's file of that name in `/proc`.
    pub oom_score_adj: Option<Fd>,
}

/// The cell that an unreadable request or event is about, if that much can be read. Only that cell need fail.
pub fn cell_of(bad: &BadMessage) -> Option<Id> {
    #[derive(Deserialize)]
    enum About {
        Cell { id: Id },
    }
    let About::Cell { id } = serde_json::from_slice(&bad.bytes).ok()?;
    Some(id)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::channel::Channel;

    #[test]
    fn a_message_that_lacks_its_descriptors_still_names_its_cell() {
        let (ours, theirs) = Channel::pair().unwrap();
        ours.send(&serde_json::json!({"Cell": {"id": 7, "request": {"File": 0}}})).unwrap();
        let error = theirs.receive::<Request>().unwrap_err();
        assert_eq!(BadMessage::of(&error).and_then(cell_of), Some(7));
    }
}
