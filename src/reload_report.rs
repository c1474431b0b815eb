//! The file in the state folder through which the gateway tells `cordon reload` how the last reload went.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

const FILE: &str = "reload.json";
const NEW_FILE: &str = "reload.json.new";
const VERSION: u32 = 1;
const MAX_BYTES: u64 = 64 * 1024;

#[derive(Serialize, Deserialize)]
pub struct ReloadReport {
    version: u32,
    pub supervisor_pid: i32,
    /// `None` until the operator has asked this gateway for a reload.
    pub last: Option<ReloadOutcome>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ReloadOutcome {
    /// By the monotonic clock. The files were read after this.
    pub began: Duration,
    /// Why it was refused, if it was.
    pub error: Option<String>,
}

impl ReloadReport {
    /// For the gateway, whose parent is the supervisor. A reader sees the old report or the new, never a part.
    pub fn write(state_dir: &Path, last: Option<ReloadOutcome>) -> io::Result<()> {
        let report = Self { version: VERSION, supervisor_pid: nix::unistd::getppid().as_raw(), last };
        fs::write(state_dir.join(NEW_FILE), serde_json::to_vec(&report)?)?;
        fs::rename(state_dir.join(NEW_FILE), state_dir.join(FILE))
    }

    /// The gateway could have put anything there, and the reader may be root, so no link is followed.
    pub fn read(state_dir: &Path) -> Result<Self> {
        let path = state_dir.join(FILE);
        let read = || -> Result<Self> {
            let file =
                File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(&path)?;
            let report: Self = serde_json::from_reader(io::BufReader::new(file.take(MAX_BYTES)))?;
            ensure!(report.version == VERSION, "it is from another release of cordon");
            Ok(report)
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }
}
