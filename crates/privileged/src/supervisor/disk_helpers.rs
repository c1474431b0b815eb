//! Starts the short-lived processes that make, mount and remove sessions' disks, since all of that waits for a disk.

use super::loading::{Configuration, DISK_HELPER, DiskHelperRequest, DiskMount};
use super::subprocess::{Subprocess, start_loader};
use anyhow::{Context, Result, ensure};
use std::collections::HashMap;
use wire::{Failure, FailureKind, Fd};

const MOST_AT_ONCE: usize = 64;

/// By pid.
#[derive(Default)]
pub struct DiskHelpers(pub HashMap<nix::unistd::Pid, Subprocess>);

impl DiskHelpers {
    pub fn start(&mut self, in_force: &Configuration, channel: Fd, mount: Option<DiskMount>) -> Result<()> {
        let has_room = self.0.len() < MOST_AT_ONCE;
        ensure!(has_room, Failure::new(FailureKind::Shortage, "all disk helpers are busy"));
        let request = DiskHelperRequest { settings: in_force.settings.clone(), channel, mount };
        let (helper, _) =
            start_loader(&[DISK_HELPER.to_owned()], &request).context("cannot start a disk helper")?;
        self.0.insert(helper.pid, helper);
        Ok(())
    }
}
