//! Control groups, v1 and v2: each cell's limits, and the kernel's record of what it used.

mod locate;
mod tree;
mod usage;

pub use tree::{Tree, own_folders};

use crate::job::{Limits, MIB};
use anyhow::{Context, Result};
use cgroups_rs::{MaxValue, cpu::CpuController, memory::MemController, pid::PidController};
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

/// The kernel's default period for CPU quotas.
const PERIOD_US: u64 = 100_000;
const V1_TCP_LIMIT: &str = "memory.kmem.tcp.limit_in_bytes";

/// One group: its folder for each controller that it has. On v2 they are all the same.
#[derive(Clone, Debug, Default)]
pub struct Folders {
    pub v2: bool,
    pub memory: Option<PathBuf>,
    pub cpu: Option<PathBuf>,
    /// Where CPU time is counted.
    pub usage: Option<PathBuf>,
    pub pids: Option<PathBuf>,
}

impl Folders {
    fn child(&self, name: &str) -> Self {
        let join = |folder: &Option<PathBuf>| folder.as_ref().map(|folder| folder.join(name));
        let Self { v2, memory, cpu, usage, pids } = self;
        Self { v2: *v2, memory: join(memory), cpu: join(cpu), usage: join(usage), pids: join(pids) }
    }

    fn distinct(&self) -> Vec<&Path> {
        let all = [&self.memory, &self.cpu, &self.usage, &self.pids];
        let mut folders: Vec<_> = all.into_iter().filter_map(Option::as_deref).collect();
        folders.sort();
        folders.dedup();
        folders
    }
}

/// A cell's group, removed when dropped. Its processes must be dead by then.
pub struct Cgroup {
    folders: Folders,
    swap_is_counted: bool,
    applied: Option<Limits>,
}

impl Cgroup {
    /// On v2, the folder that a child can be born in, which spares it a slow migration.
    pub fn birthplace(&self) -> Result<Option<OwnedFd>> {
        let folder = self.folders.usage.as_ref().filter(|_| self.folders.v2);
        Ok(folder.map(File::open).transpose().context("cannot open the cgroup")?.map(OwnedFd::from))
    }

    /// Files to which a process with one thread writes `0` to join. On v1, moving just the thread
    /// avoids a host-wide lock that costs milliseconds.
    pub fn doors(&self) -> Result<Vec<OwnedFd>> {
        let name = if self.folders.v2 { "cgroup.procs" } else { "tasks" };
        let open = |folder: &Path| Ok(File::options().write(true).open(folder.join(name))?.into());
        self.folders
            .distinct()
            .into_iter()
            .map(open)
            .collect::<io::Result<_>>()
            .context("cannot open the cgroup")
    }

    /// Its name, and how many hierarchies it is in.
    pub fn name_and_count(&self) -> (&str, usize) {
        let folders = self.folders.distinct();
        (folders.first().and_then(|folder| folder.file_name()?.to_str()).unwrap_or("/none"), folders.len())
    }

    /// Writes the limits that differ from those in force.
    pub fn limit(&mut self, limits: &Limits) -> Result<()> {
        let old = self.applied.take();
        let changed = |field: fn(&Limits) -> u64| old.as_ref().map(field) != Some(field(limits));
        if changed(|limits| limits.memory_mb) {
            let raising = old.is_some_and(|old| old.memory_mb < limits.memory_mb);
            self.limit_memory((limits.memory_mb * MIB) as i64, raising).context("cannot limit memory")?;
        }
        if changed(|limits| limits.cpu_percent) {
            self.limit_cpu((limits.cpu_percent * PERIOD_US / 100) as i64)
                .context("cannot limit the CPU share")?;
        }
        if let Some(folder) = self.folders.pids.as_ref().filter(|_| changed(|limits| limits.processes)) {
            PidController::new(folder.clone(), self.folders.v2)
                .set_pid_max(MaxValue::Value(limits.processes as i64))
                .context("cannot limit processes")?;
        }
        self.applied = Some(*limits);
        Ok(())
    }

    fn limit_memory(&self, bytes: i64, raising: bool) -> Result<()> {
        let Some(folder) = &self.folders.memory else { return Ok(()) };
        let memory = MemController::new(folder.clone(), self.folders.v2);
        // v1 limits memory and swap together, and never below memory alone. v2 limits swap alone.
        let swap = || match self.swap_is_counted {
            true => memory.set_memswap_limit(if self.folders.v2 { 0 } else { bytes }),
            false => Ok(()),
        };
        // v1 counts TCP buffers apart from other memory, where it counts them at all.
        if folder.join(V1_TCP_LIMIT).exists() {
            memory.set_tcp_limit(bytes)?;
        }
        if raising {
            Ok(swap().and_then(|()| memory.set_limit(bytes))?)
        } else {
            Ok(memory.set_limit(bytes).and_then(|()| swap())?)
        }
    }

    fn limit_cpu(&self, quota_us: i64) -> Result<()> {
        let Some(folder) = &self.folders.cpu else { return Ok(()) };
        let cpu = CpuController::new(folder.clone(), self.folders.v2);
        let invalid = |error: &dyn std::error::Error| {
            error.source().and_then(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error())
                == Some(libc::EINVAL)
        };
        match cpu.set_cfs_quota(quota_us) {
            // v1 refuses a quota above an ancestor's, which then is the tighter limit.
            Err(error) if !self.folders.v2 && invalid(&error) => Ok(cpu.set_cfs_quota(-1)?),
            other => Ok(other?),
        }
    }

    /// Lets killed processes exit at full speed.
    pub fn unthrottle(&self) {
        // At worst they exit slowly.
        let _ = self.limit_cpu(-1);
    }

    /// Removes it unless a process is still in it, and says whether none is.
    pub fn remove_if_empty(&self) -> bool {
        let is_busy = |error: io::Error| error.kind() == io::ErrorKind::ResourceBusy;
        !self.folders.distinct().into_iter().any(|folder| fs::remove_dir(folder).is_err_and(is_busy))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        for folder in self.folders.distinct() {
            match fs::remove_dir(folder) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    tracing::warn!("cannot remove {}: {error}", folder.display());
                }
                _ => {}
            }
        }
    }
}
