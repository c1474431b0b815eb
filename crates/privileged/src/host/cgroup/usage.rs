//! The kernel's record of what a cgroup has used. `None` means that the host lacks the controller; a reading
//! that fails is an error.

use super::group::Cgroup;
use anyhow::{Context, Result};
use std::path::Path;
use std::time::Duration;
use wire::MIB;

impl Cgroup {
    pub fn cpu_time(&self) -> Result<Option<Duration>> {
        let Some(folder) = &self.folders.usage else { return Ok(None) };
        if self.folders.v2 {
            Ok(Some(Duration::from_micros(read(folder, "cpu.stat", "usage_usec ")?)))
        } else {
            Ok(Some(Duration::from_nanos(read(folder, "cpuacct.usage", "")?)))
        }
    }

    /// Empty if CPU time is not counted.
    pub fn thread_ids(&self) -> Result<Vec<u32>> {
        let Some(folder) = &self.folders.usage else { return Ok(Vec::new()) };
        let text = read_text(folder, if self.folders.v2 { "cgroup.threads" } else { "tasks" })?;
        Ok(text.lines().filter_map(|line| line.parse().ok()).collect())
    }

    /// cgroup v2 has a peak only from Linux 5.19.
    pub fn memory_peak_bytes(&self) -> Option<u64> {
        let file = if self.folders.v2 { "memory.peak" } else { "memory.max_usage_in_bytes" };
        read(self.folders.memory.as_ref()?, file, "").ok()
    }

    /// All that is charged to it, the page cache included.
    pub fn memory_used_bytes(&self) -> Result<Option<u64>> {
        let Some(folder) = &self.folders.memory else { return Ok(None) };
        read(folder, if self.folders.v2 { "memory.current" } else { "memory.usage_in_bytes" }, "").map(Some)
    }

    /// What the kernel could not reclaim: all but the page cache. Files on a tmpfs count.
    pub fn memory_held_bytes(&self) -> Result<Option<u64>> {
        let (Some(folder), Some(used)) = (&self.folders.memory, self.memory_used_bytes()?) else {
            return Ok(None);
        };
        let stat = read_text(folder, "memory.stat")?;
        let page_cache = number_after(&stat, "active_file ")? + number_after(&stat, "inactive_file ")?;
        Ok(Some(used.saturating_sub(page_cache)))
    }

    /// How many processes the kernel has killed here for want of memory.
    pub fn oom_kills(&self) -> Result<u64> {
        let Some(folder) = &self.folders.memory else { return Ok(0) };
        let file = if self.folders.v2 { "memory.events" } else { "memory.oom_control" };
        read(folder, file, "oom_kill ")
    }

    /// Whether that was for its own limit, not the host's or the daemon's.
    pub fn reached_memory_limit(&self) -> Result<bool> {
        let (Some(folder), Some(limits)) = (&self.folders.memory, self.applied) else {
            return Ok(false);
        };
        if self.folders.v2 {
            return Ok(read(folder, "memory.events", "oom ")? > 0);
        }
        // The charge that failed may have been a huge page.
        Ok(read(folder, "memory.max_usage_in_bytes", "")? + 4 * MIB >= limits.memory_mb * MIB)
    }

    /// The processes and threads that count towards its limit on them.
    pub fn tasks(&self) -> Result<Option<u64>> {
        let Some(folder) = &self.folders.pids else { return Ok(None) };
        read(folder, "pids.current", "").map(Some)
    }

    /// How often the kernel refused a new process or thread here.
    pub fn refused_forks(&self) -> Result<u64> {
        let Some(folder) = &self.folders.pids else { return Ok(0) };
        read(folder, "pids.events", "max ")
    }
}

/// The number that follows `key` at the start of a line of the file.
fn read(folder: &Path, file: &str, key: &str) -> Result<u64> {
    number_after(&read_text(folder, file)?, key).with_context(|| format!("cannot read the cgroup's {file}"))
}

fn read_text(folder: &Path, file: &str) -> Result<String> {
    crate::sys::text::read(folder.join(file)).with_context(|| format!("cannot read the cgroup's {file}"))
}

fn number_after(text: &str, key: &str) -> Result<u64> {
    let number = text.lines().find_map(|line| line.strip_prefix(key)?.parse().ok());
    number.with_context(|| format!("no line has a number after {key:?}"))
}
