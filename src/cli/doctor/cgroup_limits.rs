//! The limits of the cgroup that cordon was started in, for `cordon doctor`. They bound the daemon and all of
//! its jobs together, whatever each job's own limits are.

use crate::job::MIB;
use anyhow::{Context, Result, ensure};
use cgroups_rs::{MaxValue, cpu::CpuController, memory::MemController, pid::PidController};
use privileged::host::cgroup::Folders;
use std::path::Path;

/// cgroup v1 shows "no memory limit" as `i64::MAX` rounded down to a whole page, which is above this.
const V1_UNLIMITED_BYTES: i64 = 1 << 62;

/// Reads one limit of one cgroup, given whether it is v2. `None` means that the cgroup does not set it.
type ReadLimit = fn(&Path, bool) -> Result<Option<u64>>;

pub fn describe(cgroup: &Folders) -> Result<String> {
    let mut limits = Vec::new();
    if let Some(bytes) = tightest(cgroup.memory.as_deref(), cgroup.v2, memory_bytes)? {
        limits.push(format!("{} MiB of memory", bytes / MIB));
    }
    if let Some(percent) = tightest(cgroup.cpu.as_deref(), cgroup.v2, cpu_percent)? {
        limits.push(format!("{percent}% of one CPU"));
    }
    if let Some(count) = tightest(cgroup.pids.as_deref(), cgroup.v2, tasks)? {
        limits.push(format!("{count} processes and threads"));
    }
    if limits.is_empty() {
        return Ok("the cgroup that cordon was started in has no memory, CPU or process limit".to_owned());
    }
    Ok(format!("the cgroup that cordon was started in limits all jobs together to {}", limits.join(", ")))
}

/// A cgroup is also bound by the limits of its ancestors, so take the lowest of all that are visible.
fn tightest(folder: Option<&Path>, v2: bool, read: ReadLimit) -> Result<Option<u64>> {
    let Some(folder) = folder else { return Ok(None) };
    let mut limits = Vec::new();
    for cgroup in folder.ancestors().take_while(|ancestor| ancestor.join("cgroup.procs").exists()) {
        let limit =
            read(cgroup, v2).with_context(|| format!("cannot read a limit of {}", cgroup.display()))?;
        limits.extend(limit);
    }
    Ok(limits.into_iter().min())
}

// A limit's file is absent from the root cgroup, and on v2 wherever the parent has not enabled the controller.

fn memory_bytes(cgroup: &Path, v2: bool) -> Result<Option<u64>> {
    let controller = MemController::new(cgroup.to_owned(), v2);
    if v2 {
        if !cgroup.join("memory.max").exists() {
            return Ok(None);
        }
        return Ok(controller.get_mem()?.max.and_then(finite));
    }
    // cgroups-rs reports a failed read as 0, and no process could be running under a real limit of 0.
    let bytes = controller.memory_stat().limit_in_bytes;
    ensure!(bytes > 0, "memory.limit_in_bytes is unreadable");
    if bytes >= V1_UNLIMITED_BYTES {
        return Ok(None);
    }
    Ok(Some(bytes as u64))
}

fn cpu_percent(cgroup: &Path, v2: bool) -> Result<Option<u64>> {
    if !cgroup.join(if v2 { "cpu.max" } else { "cpu.cfs_quota_us" }).exists() {
        return Ok(None);
    }
    let controller = CpuController::new(cgroup.to_owned(), v2);
    // A quota of -1 means no limit.
    let Ok(quota_us) = u64::try_from(controller.cfs_quota()?) else { return Ok(None) };
    Ok(Some((quota_us * 100).div_ceil(controller.cfs_period()?)))
}

fn tasks(cgroup: &Path, v2: bool) -> Result<Option<u64>> {
    if !cgroup.join("pids.max").exists() {
        return Ok(None);
    }
    Ok(finite(PidController::new(cgroup.to_owned(), v2).get_pid_max()?))
}

fn finite(limit: MaxValue) -> Option<u64> {
    match limit {
        MaxValue::Max => None,
        MaxValue::Value(value) => value.try_into().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    type Files<'a> = &'a [(&'a str, &'a str)];

    /// Describes a made-up cgroup that has the files `own`, beneath one that has the files `parent`.
    fn describe_files(v2: bool, parent: Files, own: Files) -> Result<String> {
        let root = tempfile::tempdir()?;
        let child = root.path().join("child");
        fs::create_dir(&child)?;
        for (folder, files) in [(root.path(), parent), (&child, own)] {
            fs::write(folder.join("cgroup.procs"), "")?;
            for (name, text) in files {
                fs::write(folder.join(name), text)?;
            }
        }
        let folder = Some(child);
        describe(&Folders { v2, memory: folder.clone(), cpu: folder.clone(), pids: folder, usage: None })
    }

    #[test]
    fn v2_gives_the_tightest_limit_of_a_cgroup_and_its_ancestors() {
        let parent = [
            ("memory.max", "1073741824\n"),
            ("memory.high", "max\n"),
            ("memory.low", "0\n"),
            ("memory.min", "0\n"),
            ("cpu.max", "max 100000\n"),
            ("pids.max", "50\n"),
        ];
        let own = [("cpu.max", "75000 50000\n"), ("pids.max", "900\n")];
        let text = describe_files(true, &parent, &own).unwrap();
        assert!(text.ends_with("to 1024 MiB of memory, 150% of one CPU, 50 processes and threads"), "{text}");
    }

    #[test]
    fn v1_tells_a_limit_from_the_values_that_mean_none() {
        let unlimited = [
            ("memory.limit_in_bytes", "9223372036854771712\n"),
            ("cpu.cfs_quota_us", "-1\n"),
            ("pids.max", "max\n"),
        ];
        let text = describe_files(false, &unlimited, &unlimited).unwrap();
        assert!(text.ends_with("has no memory, CPU or process limit"), "{text}");

        let limited = [
            ("memory.limit_in_bytes", "536870912\n"),
            ("cpu.cfs_quota_us", "50000\n"),
            ("cpu.cfs_period_us", "100000\n"),
        ];
        let text = describe_files(false, &unlimited, &limited).unwrap();
        assert!(text.ends_with("to 512 MiB of memory, 50% of one CPU"), "{text}");
    }

    #[test]
    fn an_unreadable_limit_is_an_error() {
        assert!(describe_files(false, &[], &[("memory.limit_in_bytes", "?")]).is_err());
        assert!(describe_files(true, &[], &[("pids.max", "?")]).is_err());
    }
}
