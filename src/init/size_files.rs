//! The files of `/sys` and `/proc` that tell a job its size, as data.
//!
//! What is the same for all jobs is in the image, with links to the rest, which each cell has in [`SIZE_FOLDER`].
//! Every file in that folder adds to the cost of every job, so it holds each text once.

use crate::job::{MIB, Size};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::fs;
use std::path::Path;
use wire::SIZE_FOLDER;
use wire::catalog::RootEntry;

/// Where the image keeps the [`Processor`], for PID 1.
pub const PROCESSOR_FILE: &str = "/run/cordon/processor.json";
const PERIOD_US: u64 = 100_000;

/// The fields of `/proc/cpuinfo` that name the model and its instructions, on x86-64 and then on ARM.
const MODEL_FIELDS: [&str; 20] = [
    "vendor_id",
    "cpu family",
    "model",
    "model name",
    "stepping",
    "cpu MHz",
    "cache size",
    "fpu",
    "cpuid level",
    "flags",
    "bogomips",
    "clflush size",
    "cache_alignment",
    "BogoMIPS",
    "Features",
    "CPU implementer",
    "CPU architecture",
    "CPU variant",
    "CPU part",
    "CPU revision",
];
/// The fields of `/proc/meminfo` that programs expect, besides those that give the size.
const UNUSED_MEMORY: [&str; 14] = [
    "Buffers",
    "Cached",
    "SwapCached",
    "Active",
    "Inactive",
    "Active(file)",
    "Inactive(file)",
    "SwapTotal",
    "SwapFree",
    "Dirty",
    "Mapped",
    "Shmem",
    "Slab",
    "SReclaimable",
];

/// Paths in `/sys/fs/cgroup`, and the files of [`SIZE_FOLDER`] that they link to. Some libraries choose between the
/// layouts of v2 and v1 by `/proc/self/cgroup`, and others by which files exist, so a cell has both.
const CGROUP_LINKS: [(&str, &str); 6] = [
    ("cpu.max", "cpu.max"),
    ("memory.max", "memory.max"),
    ("pids.max", "pids.max"),
    ("cpu/cpu.cfs_quota_us", "cpu.cfs_quota_us"),
    ("memory/memory.limit_in_bytes", "memory.max"),
    ("pids/pids.max", "pids.max"),
];
/// Libraries pass over the limits above unless they find these too.
const CGROUP_CONSTANTS: [(&str, &str); 5] = [
    ("cgroup.controllers", "cpu memory pids"),
    ("memory.high", "max"),
    ("memory.swap.max", "0"),
    ("cpu/cpu.cfs_period_us", "100000"),
    ("memory/memory.soft_limit_in_bytes", "9223372036854771712"),
];

/// All that a job's files tell of the host's processors.
#[derive(Serialize, Deserialize)]
pub struct Processor {
    /// Lines of `/proc/cpuinfo`.
    model: String,
    /// The numbers that `getcpu` can give, as a list such as `0-19`. A job runs on any core, and allocators index
    /// arrays of this length by that number, so it cannot be the job's own count.
    possible: String,
}

impl Processor {
    pub fn of_host() -> Result<Self> {
        let cpuinfo = fs::read_to_string("/proc/cpuinfo").context("cannot read /proc/cpuinfo")?;
        // The daemon may itself be in a container that has no /sys.
        let possible = fs::read_to_string("/sys/devices/system/cpu/possible").ok();
        Ok(Self::new(&cpuinfo, possible))
    }

    fn new(cpuinfo: &str, possible: Option<String>) -> Self {
        let mut model = String::new();
        for line in cpuinfo.lines().take_while(|line| !line.is_empty()) {
            if line.split_once(':').is_some_and(|(name, _)| MODEL_FIELDS.contains(&name.trim())) {
                model.extend([line, "\n"]);
            }
        }
        let listed = cpuinfo.lines().filter(|line| line.starts_with("processor")).count();
        Self { model, possible: possible.unwrap_or_else(|| cpu_list(listed as u64)) }
    }
}

/// The image's part.
pub fn sys_entries(processor: &Processor) -> Result<Vec<RootEntry>> {
    let (own, cgroup) = (Path::new(SIZE_FOLDER), Path::new("/sys/fs/cgroup"));
    let mut entries = vec![
        RootEntry::Folder(own.into()),
        RootEntry::File { path: PROCESSOR_FILE.into(), content: serde_json::to_vec(processor)? },
        RootEntry::Link { path: "/sys/devices/system/cpu".into(), target: own.join("cpu") },
    ];
    for (path, target) in CGROUP_LINKS {
        entries.push(RootEntry::Link { path: cgroup.join(path), target: own.join(target) });
    }
    for (path, text) in CGROUP_CONSTANTS {
        entries.push(RootEntry::File { path: cgroup.join(path), content: format!("{text}\n").into() });
    }
    Ok(entries)
}

/// One text in [`SIZE_FOLDER`].
#[derive(Debug, PartialEq)]
pub struct SizeFile {
    /// The first is written, and any others are hard links to it.
    pub paths: Vec<String>,
    pub text: String,
}

/// A cell's part. `boot_time` is in seconds since 1970: `ps` needs it to tell when a process started.
pub fn size_files(size: Size, processor: &Processor, boot_time: i64) -> Vec<SizeFile> {
    let file =
        |paths: &[&str], text| SizeFile { paths: paths.iter().map(|&path| path.into()).collect(), text };
    let (cores, quota_us) = (size.cores(), size.cpu_percent * PERIOD_US / 100);
    let mut files = vec![
        file(&["cpuinfo"], cpuinfo(cores, processor)),
        file(&["meminfo"], meminfo(size.memory_mb)),
        file(&["stat"], stat(cores, boot_time)),
        file(&["cpu.max"], format!("{quota_us} {PERIOD_US}\n")),
        file(&["cpu.cfs_quota_us"], format!("{quota_us}\n")),
        file(&["memory.max"], format!("{}\n", size.memory_mb * MIB)),
        file(&["pids.max"], format!("{}\n", size.processes)),
        file(&["cpu/possible"], processor.possible.clone()),
        file(&["cpu/online", "cpu/present"], cpu_list(cores)),
    ];
    // Each core is a package of its own, with one thread, so its files do not depend on how many there are.
    for core in 0..cores {
        let topology = |names: &[&str], text| {
            let paths = names.iter().map(|name| format!("cpu/cpu{core}/topology/{name}")).collect();
            SizeFile { paths, text }
        };
        files.push(topology(
            &["physical_package_id", "thread_siblings_list", "core_cpus_list"],
            format!("{core}\n"),
        ));
        files.push(topology(&["thread_siblings", "core_siblings"], cpu_mask(core)));
        files.push(topology(&["core_id"], "0\n".to_owned()));
    }
    files
}

fn cpu_list(count: u64) -> String {
    if count > 1 { format!("0-{}\n", count - 1) } else { "0\n".to_owned() }
}

/// The mask of one core: hexadecimal, in groups of 32 bits.
fn cpu_mask(core: u64) -> String {
    format!("{:x}{}\n", 1u32 << (core % 32), ",00000000".repeat(core as usize / 32))
}

fn cpuinfo(cores: u64, Processor { model, .. }: &Processor) -> String {
    let describe = |core| {
        format!(
            "processor\t: {core}\n{model}physical id\t: {core}\nsiblings\t: 1\ncore id\t\t: 0\ncpu cores\t: 1\n\
             apicid\t\t: {core}\n\n"
        )
    };
    (0..cores).map(describe).collect()
}

fn meminfo(memory_mb: u64) -> String {
    let whole = ["MemTotal", "MemFree", "MemAvailable"].map(|name| (name, memory_mb * 1024));
    let fields = whole.into_iter().chain(UNUSED_MEMORY.map(|name| (name, 0)));
    fields.map(|(name, kib)| format!("{:<16}{kib:>8} kB\n", format!("{name}:"))).collect()
}

/// Each core has been idle for one tick, since programs divide by the sum of its times.
fn stat(cores: u64, boot_time: i64) -> String {
    let each: String = (0..cores).map(|core| format!("cpu{core} 0 0 0 1 0 0 0 0 0 0\n")).collect();
    format!(
        "cpu  0 0 0 {cores} 0 0 0 0 0 0\n{each}intr 0\nctxt 0\nbtime {boot_time}\nprocesses 0\nprocs_running 1\n\
         procs_blocked 0\nsoftirq 0 0 0 0 0 0 0 0 0 0 0\n"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The text at `path`, for a job on a host with 40 cores.
    fn text(cpu_percent: u64, path: &str) -> Option<String> {
        let core =
            |core| format!("processor\t: {core}\nmodel name\t: Fast\nmicrocode\t: 0x1\nsiblings\t: 40\n\n");
        let processor = Processor::new(&(0..40).map(core).collect::<String>(), None);
        let files = size_files(Size { cpu_percent, memory_mb: 512, processes: 400 }, &processor, 7);
        Some(files.into_iter().find(|file| file.paths.iter().any(|own| own == path))?.text)
    }

    #[test]
    fn a_small_job_on_a_large_host_sees_one_core() {
        let cpuinfo = "processor\t: 0\nmodel name\t: Fast\nphysical id\t: 0\nsiblings\t: 1\ncore id\t\t: 0\n\
                       cpu cores\t: 1\napicid\t\t: 0\n\n";
        assert_eq!(text(50, "cpuinfo").unwrap(), cpuinfo);
        assert_eq!(text(50, "cpu/online").unwrap(), "0\n");
        assert_eq!(text(50, "cpu/possible").unwrap(), "0-39\n");
        assert_eq!(text(50, "cpu.max").unwrap(), "50000 100000\n");
        assert_eq!(text(50, "cpu/cpu1/topology/core_id"), None);
        assert!(text(50, "meminfo").unwrap().starts_with("MemTotal:         524288 kB\n"));
    }

    #[test]
    fn a_large_job_sees_each_of_its_cores() {
        assert_eq!(text(3350, "cpu/present").unwrap(), "0-33\n");
        assert_eq!(text(3350, "cpuinfo").unwrap().matches("processor").count(), 34);
        assert_eq!(text(3350, "stat").unwrap().matches("\ncpu").count(), 34);
        assert_eq!(text(3350, "cpu/cpu31/topology/thread_siblings").unwrap(), "80000000\n");
        assert_eq!(text(3350, "cpu/cpu33/topology/thread_siblings").unwrap(), "2,00000000\n");
    }
}
