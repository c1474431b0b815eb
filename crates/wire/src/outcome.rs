//! The kernel's evidence on how a job, or a session's run, ended.

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// More refused system calls than this end the job, since each one costs the supervisor time.
pub const MOST_REFUSALS: u32 = 10_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// `None` if the job never started.
    pub exit: Option<Exit>,
    /// Why the sandbox ended the job, or would have.
    pub cause: Option<Cause>,
    pub ran_out_of_processes: bool,
    /// After a session's run: the kernel has killed one of its processes at its memory limit.
    pub lost_a_process: bool,
    pub disk: DiskUsage,
    pub wall: Duration,
    pub cpu: Option<Duration>,
    /// How long it was ready to run and had no core.
    pub cpu_wait: Option<Duration>,
    pub memory_peak_bytes: Option<u64>,
    /// After a session's run: what its cgroup holds that the kernel could not reclaim.
    pub memory_held_bytes: Option<u64>,
    /// After a session's run: the processes and threads in its cgroup.
    pub tasks: Option<u64>,
    /// Each refused system call, and how often it was made.
    pub refused: Vec<(RefusedCall, u32)>,
    pub files_truncated: bool,
}

/// The state of the file system that holds all of a cell's writable folders.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DiskUsage {
    pub used_bytes: u64,
    /// It has no block left, or no inode.
    pub full: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Exit {
    Code(i32),
    Signal(i32),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Cause {
    Timeout,
    CpuLimit,
    MemoryLimit,
    Violation(Violation),
    Cancelled,
}

/// What a job did that its policy ends it for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Violation {
    /// By the call's number.
    Call(u32),
    /// A call through the 32-bit or x32 entry.
    ForeignCall,
    /// More than [`MOST_REFUSALS`].
    TooManyRefusals,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum RefusedCall {
    Number(u32),
    Foreign,
    /// All those that did not fit the list.
    Others,
}
