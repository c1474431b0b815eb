//! A cell: the namespaces, cgroup, Landlock ruleset and seccomp filter of exactly one job.
//!
//! ```text
//! supervisor ─ builder      enters the realm and the root folder, unshares, starts PID 1, exits
//!            └ PID 1        mounts, saves the job's files, reaps, collects, reports
//!               └ launcher  joins the cgroup, confines itself, and becomes the job
//! ```
//!
//! In a warm start, a template's fork can take the launcher's place.

pub mod archive;
mod build;
pub mod cgroup;
mod collect;
pub mod confine;
mod failure;
mod helper;
mod host;
mod image;
mod init;
mod inspect;
mod launcher;
mod plan;
mod realm;
mod root;
mod schedstat;
mod site;
mod template;
mod workspace;

pub use failure::{Failure, FailureKind};
pub use host::{Finding, Host};
pub use plan::{Confinement, Features, Launch, Spec};
pub use realm::gateway_id;
pub use schedstat::SchedStat;
pub use site::{Cell, Site};
pub use template::{Template, TemplateCommand};
pub use workspace::{DiskUsage, FileOperation, Listed};

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The job's uid and gid, as it sees them.
const JOB_ID: u32 = 1000;
const HOSTNAME: &str = "cordon";
pub const WORK_FOLDER: &str = "/work";
/// Where a job with a network finds its proxy. The port is below those that the kernel hands out.
pub const PROXY_ADDRESS: &str = "127.0.0.1:3128";

/// From the supervisor to a cell's PID 1.
#[derive(Serialize, Deserialize)]
pub enum Order {
    /// With the job's archive, and an empty file for what it makes.
    Start,
    Stop,
    /// The rest are for sessions. This sends SIGINT.
    Interrupt,
    Freeze,
    Thaw,
    /// With an empty file for what has changed since the last time.
    Collect,
    /// With the path, in a memory file.
    File(FileOperation),
}

/// From a cell's PID 1 to the supervisor.
#[derive(Serialize, Deserialize)]
pub enum Report {
    /// With PID 1's pidfd.
    Born,
    /// With the far ends of the job's three pipes, then the proxy's socket and the seccomp listener if there is one. For a
    /// template's fork, its pidfd comes last, and `namespaces` has the inodes of those that it should be in.
    Ready {
        namespaces: Vec<(String, u64)>,
    },
    /// Every process of the job is dead, and its files are collected.
    Ended(Ending),
    Collected {
        complete: bool,
        /// When the order came, by [`now`].
        at: Duration,
        disk: DiskUsage,
    },
    /// With the file, if one was opened.
    File {
        errno: Option<i32>,
        disk: DiskUsage,
    },
    Failed(Failure),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ending {
    pub exit: Exit,
    /// Whether [`Order::Stop`] ended the main process.
    pub stopped: bool,
    /// When the main process ended, by [`now`].
    pub at: Duration,
    pub files_truncated: bool,
    pub disk: DiskUsage,
    /// What the main thread did from the job's start.
    pub main_thread: SchedStat,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Exit {
    Code(i32),
    Signal(i32),
}

/// The monotonic clock, which every process of the daemon shares.
pub fn now() -> Duration {
    nix::time::ClockId::CLOCK_MONOTONIC.now().expect("the monotonic clock always exists").into()
}
