//! What the supervisor and a cell's PID 1 say to each other.

use crate::sys::schedstat::SchedStat;
use serde::{Deserialize, Serialize};
use std::time::Duration;
use wire::protocol::Streams;
use wire::{DiskUsage, Exit, Failure, Fd};

#[derive(Serialize, Deserialize)]
pub enum InitRequest {
    Start {
        /// The job's archive.
        input: Fd,
        /// An empty file for what it makes.
        output: Fd,
    },
    /// Send SIGKILL to all of the job's processes.
    Kill,
    /// The rest are for sessions. The first two end the present run, with SIGINT and with SIGKILL.
    Interrupt,
    KillRun,
    /// These send SIGSTOP and SIGCONT.
    Freeze,
    Thaw,
    File(Fd),
}

#[derive(Serialize, Deserialize)]
pub enum InitEvent {
    /// Always the first.
    Born {
        pidfd: Fd,
    },
    Ready(BuiltCell),
    /// The job's processes have been sent SIGKILL, so they need no CPU quota any more.
    Killed,
    /// Every process of the job is dead, and its files are collected.
    Ended(Ending),
    Failed(Failure),
}

#[derive(Serialize, Deserialize)]
pub struct BuiltCell {
    pub streams: Streams,
    pub seccomp_listener: Option<Fd>,
    /// A pidfd for the process that will be the job's main one.
    pub main: Fd,
    /// For a template's fork: the namespaces that it should be in, by name and inode.
    pub namespaces: Vec<(String, u64)>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ending {
    pub exit: Exit,
    /// When the main process ended, by [`wire::now`].
    pub at: Duration,
    pub files_truncated: bool,
    pub disk: DiskUsage,
    /// What the main thread did from the job's start.
    pub main_thread: SchedStat,
}
