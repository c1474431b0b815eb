//! One cell's or template's cgroup: how a process joins it, and its limits.

use super::folders::{Branch, Folders};
use crate::log;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::chown;
use std::path::Path;
use wire::protocol::FULL_CPU_WEIGHT;
use wire::{CellLimits, Fd, MIB};

/// The kernel's default period for CPU quotas.
const PERIOD_US: u64 = 100_000;
pub const V1_TCP_LIMIT: &str = "memory.kmem.tcp.limit_in_bytes";

/// It is removed when dropped. Its processes must be dead by then.
pub struct Cgroup {
    pub(super) folders: Folders,
    limits_swap: bool,
    limits_tcp: bool,
    pub(super) applied: Option<CellLimits>,
}

/// How a new process gets into a cgroup.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct CgroupEntry {
    /// For `CLONE_INTO_CGROUP`, which spares the process a slow migration. Only v2 has it.
    pub folder: Option<Fd>,
    /// Otherwise, the files to which a process with one thread writes `0`.
    pub join_files: Vec<Fd>,
}

impl CgroupEntry {
    pub fn fds(&self) -> impl Iterator<Item = &Fd> {
        self.folder.iter().chain(&self.join_files)
    }

    /// Moves this process in, unless it was born there.
    pub fn join(&self) -> Result<()> {
        for file in &self.join_files {
            nix::unistd::write(file, b"0").context("cannot join the cgroup")?;
        }
        Ok(())
    }
}

impl Cgroup {
    pub fn create(branch: &Branch, name: &str) -> Result<Self> {
        let Branch { limits_swap, limits_tcp, .. } = *branch;
        // Made first, so that an error removes the folders made so far.
        let cgroup = Self { folders: branch.folders.child(name), limits_swap, limits_tcp, applied: None };
        for folder in cgroup.folders.distinct() {
            fs::create_dir(folder).with_context(|| format!("cannot create {}", folder.display()))?;
        }
        Ok(cgroup)
    }

    /// For a child that has yet to be cloned. On v2, `cloner` is the uid that will clone it, if that is not this
    /// process's own.
    pub fn entry(&self, cloner: Option<u32>) -> Result<CgroupEntry> {
        let mut entry = CgroupEntry::default();
        for folder in self.folders.distinct() {
            if !self.folders.v2 {
                // Moving just its one thread avoids a host-wide lock that costs milliseconds.
                let tasks = File::options().write(true).open(folder.join("tasks"));
                entry.join_files.push(Fd::new(tasks.context("cannot open the cgroup")?));
                continue;
            }
            if cloner.is_some() {
                chown(folder.join("cgroup.procs"), cloner, None).context("cannot delegate the cgroup")?;
            }
            entry.folder = Some(Fd::new(File::open(folder).context("cannot open the cgroup")?));
        }
        Ok(entry)
    }

    /// Its name, and how many hierarchies it is in.
    pub fn name_and_count(&self) -> (&str, usize) {
        let folders = self.folders.distinct();
        (folders.first().and_then(|folder| folder.file_name()?.to_str()).unwrap_or("/none"), folders.len())
    }

    /// Writes the limits that differ from those in force.
    pub fn limit(&mut self, limits: &CellLimits) -> Result<()> {
        // If a write fails, what is in force is no longer known.
        let old = self.applied.take();
        if old.is_none_or(|old| old.memory_mb != limits.memory_mb) {
            let raising = old.is_some_and(|old| old.memory_mb < limits.memory_mb);
            self.limit_memory(limits.memory_mb * MIB, raising).context("cannot limit memory")?;
        }
        if old.is_none_or(|old| old.cpu_percent != limits.cpu_percent) {
            self.limit_cpu(Some(limits.cpu_percent * PERIOD_US / 100))
                .context("cannot limit the CPU share")?;
        }
        if let Some(folder) = &self.folders.pids
            && old.is_none_or(|old| old.processes != limits.processes)
        {
            write(folder, "pids.max", limits.processes).context("cannot limit processes")?;
        }
        self.applied = Some(*limits);
        Ok(())
    }

    pub fn set_cpu_weight(&self, weight: u64) -> io::Result<()> {
        let Some(folder) = &self.folders.cpu else { return Ok(()) };
        let weight = weight.clamp(1, FULL_CPU_WEIGHT);
        // A new group has a weight of 100 on v2, and 1024 shares on v1.
        if self.folders.v2 {
            write(folder, "cpu.weight", weight)
        } else {
            write(folder, "cpu.shares", weight * 1024 / 100)
        }
    }

    /// Lifts the CPU quota, so that killed processes exit at full speed.
    pub fn unthrottle(&self) {
        // At worst they exit slowly.
        let _ = self.limit_cpu(None);
    }

    /// Removes it unless a process is still in it, and says whether none is.
    pub fn remove_if_empty(&self) -> bool {
        let is_busy = |error: io::Error| error.kind() == io::ErrorKind::ResourceBusy;
        !self.folders.distinct().into_iter().any(|folder| fs::remove_dir(folder).is_err_and(is_busy))
    }

    fn limit_memory(&self, bytes: u64, raising: bool) -> io::Result<()> {
        let Some(folder) = &self.folders.memory else { return Ok(()) };
        if self.folders.v2 {
            write(folder, "memory.max", bytes)?;
            return if self.limits_swap { write(folder, "memory.swap.max", 0) } else { Ok(()) };
        }
        let mut files = vec!["memory.limit_in_bytes"];
        if self.limits_swap {
            // This limits memory and swap together, and may never be below the limit on memory alone.
            files.insert(if raising { 0 } else { 1 }, "memory.memsw.limit_in_bytes");
        }
        if self.limits_tcp {
            files.push(V1_TCP_LIMIT);
        }
        files.into_iter().try_for_each(|file| write(folder, file, bytes))
    }

    fn limit_cpu(&self, quota_us: Option<u64>) -> io::Result<()> {
        let Some(folder) = &self.folders.cpu else { return Ok(()) };
        match (quota_us, self.folders.v2) {
            (Some(quota), true) => write(folder, "cpu.max", format_args!("{quota} {PERIOD_US}")),
            (None, true) => write(folder, "cpu.max", "max"),
            (Some(quota), false) => match write(folder, "cpu.cfs_quota_us", quota) {
                // v1 refuses a quota above an ancestor's, which then is the tighter limit.
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => self.limit_cpu(None),
                other => other,
            },
            (None, false) => write(folder, "cpu.cfs_quota_us", -1),
        }
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        for folder in self.folders.distinct() {
            if let Err(error) = fs::remove_dir(folder)
                && error.kind() != io::ErrorKind::NotFound
            {
                log::warn(format_args!("cannot remove {}: {error}", folder.display()));
            }
        }
    }
}

fn write(folder: &Path, file: &str, value: impl Display) -> io::Result<()> {
    File::options().write(true).open(folder.join(file))?.write_all(value.to_string().as_bytes())
}
