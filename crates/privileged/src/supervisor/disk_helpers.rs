//! Starts the short-lived processes that work on sessions' disks and mount volumes, since all of that waits for a disk.

use super::loading::{DISK_HELPER, DiskHelperRequest};
use super::subprocess::{Subprocess, start_helper};
use anyhow::{Context, Result, ensure};
use std::collections::HashMap;
use wire::{Failure, FailureKind};

const MOST_AT_ONCE: usize = 64;

/// By pid.
#[derive(Default)]
pub struct DiskHelpers(pub HashMap<nix::unistd::Pid, Subprocess>);

impl DiskHelpers {
    pub fn start(&mut self, request: &DiskHelperRequest) -> Result<()> {
        let has_room = self.0.len() < MOST_AT_ONCE;
        ensure!(has_room, Failure::new(FailureKind::Shortage, "all disk helpers are busy"));
        let (helper, _) =
            start_helper(&[DISK_HELPER.to_owned()], request).context("cannot start a disk helper")?;
        self.0.insert(helper.pid, helper);
        Ok(())
    }
}
