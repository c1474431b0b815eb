//! The supervisor's handle on one cell: what it holds for it, and how it reaches its processes.

use crate::cell::messages::InitRequest;
use crate::host::Lease;
use crate::host::cgroup::Cgroup;
use crate::sys::process::pidfd_kill;
use anyhow::{Context, Result};
use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::rc::Rc;
use wire::Fd;
use wire::catalog::{Catalog, Confinement};
use wire::channel::Channel;
use wire::protocol::CellSpec;

/// Drop it only once its PID 1 has died, since that frees its cgroup and its uid.
pub struct Cell {
    pub spec: CellSpec,
    /// The one that it was built from.
    pub catalog: Rc<Catalog>,
    /// To PID 1, which ends the cell when this closes.
    pub channel: Channel,
    pub cgroup: Cgroup,
    pub lease: Lease,
    /// A pidfd for the job's main process, once the cell is built.
    pub main: Option<Fd>,
}

impl Cell {
    pub fn confinement(&self) -> Result<&Confinement> {
        self.catalog.policies.get(&self.spec.policy).context("the cell's policy is unknown")
    }

    /// A PID 1 that is gone is no error here. Its channel is about to give its last words, and then to close.
    pub fn ask(&self, request: &InitRequest) -> Result<()> {
        match self.channel.try_send(request) {
            Err(error) if matches!(error.kind(), BrokenPipe | ConnectionReset) => Ok(()),
            sent => sent.context("cannot reach the cell"),
        }
    }

    /// Kills the main process at once, however busy PID 1 is, and has PID 1 kill the rest. They keep their CPU
    /// quota until PID 1 says that it has.
    pub fn kill_job(&self) {
        // If PID 1 cannot be asked, it kills them when it sees the main process die.
        let _ = self.ask(&InitRequest::Kill);
        if let Some(main) = &self.main {
            pidfd_kill(main);
        }
    }
}
