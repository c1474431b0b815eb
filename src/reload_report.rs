//! The file in the state folder through which the gateway tells `cordon reload` how the last reload went.

use crate::state_file;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::io;
use std::path::Path;
use std::time::Duration;

const FILE: &str = "reload.json";
const VERSION: u32 = 1;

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
    /// For the gateway, whose parent is the supervisor.
    pub fn write(state_dir: &Path, last: Option<ReloadOutcome>) -> io::Result<()> {
        let report = Self { version: VERSION, supervisor_pid: nix::unistd::getppid().as_raw(), last };
        state_file::write(&state_dir.join(FILE), &report)
    }

    pub fn read(state_dir: &Path) -> Result<Self> {
        let path = state_dir.join(FILE);
        let report: Self = state_file::read(&path)?;
        ensure!(
            report.version == VERSION,
            "cannot read {}: it is from another release of cordon",
            path.display()
        );
        Ok(report)
    }
}
