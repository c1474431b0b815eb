//! Checks from outside, through `/proc`, what a template and its forks did to themselves.

use crate::host::{Host, Identity};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;
use wire::Layer;

/// Three streams, and the pipe or channel that it waits on.
const DESCRIPTORS: usize = 4;

fn field<'a>(text: &'a str, name: &str) -> &'a str {
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().trim()
}

fn read(pid: impl std::fmt::Display, file: &str) -> Result<String> {
    crate::sys::text::read(format!("/proc/{pid}/{file}")).with_context(|| format!("cannot read its {file}"))
}

fn has_nothing_extra(pid: impl std::fmt::Display, status: &str) -> Result<()> {
    ensure!(field(status, "Threads") == "1", "it has other threads");
    ensure!(fs::read_dir(format!("/proc/{pid}/fd"))?.count() == DESCRIPTORS, "it has extra descriptors");
    Ok(())
}

/// What every confined fork must differ from.
pub struct OutsideView {
    /// The template's namespaces that a fork must have left for new ones, by name and inode.
    namespaces: Vec<(&'static str, u64)>,
    /// How many seccomp filters a fork has: those that every child of this process starts with, and its own.
    filters: u32,
}

impl OutsideView {
    pub fn of(host: &Host) -> Result<Self> {
        let mut namespaces = vec![("user", nix::sys::stat::fstat(&host.setup.realm.namespace)?.st_ino)];
        if host.setup.info.has(Layer::Cgroupns) {
            namespaces.push(("cgroup", fs::metadata("/proc/self/ns/cgroup")?.ino()));
        }
        let inherited: u32 = field(&read("self", "status")?, "Seccomp_filters").parse().unwrap_or(0);
        Ok(Self { namespaces, filters: inherited + u32::from(host.setup.info.has(Layer::Seccomp)) })
    }
}

fn pid_of(pidfd: impl AsFd) -> Result<u32> {
    let info = read("self", &format!("fdinfo/{}", pidfd.as_fd().as_raw_fd()))?;
    field(&info, "Pid").parse().context("it died")
}

/// Checks that a template's forks would share nothing. Gives its memory in bytes, without the pages of files, which
/// all templates share.
pub fn template(pidfd: impl AsFd) -> Result<Option<u64>> {
    let pid = pid_of(pidfd)?;
    let status = read(pid, "status")?;
    has_nothing_extra(pid, &status)?;
    // Read-only ones are of files, which the image cannot change.
    let shared = |line: &str| {
        line.split(' ')
            .nth(1)
            .is_some_and(|mode| mode.ends_with('s') && (mode.contains('w') || line.ends_with("(deleted)")))
    };
    ensure!(!read(pid, "maps")?.lines().any(shared), "it has shared memory, which every job would share");
    let private_kb =
        field(&status, "RssAnon").strip_suffix(" kB").and_then(|number| number.parse::<u64>().ok());
    Ok(private_kb.map(|kb| kb * 1024))
}

/// What a confined fork must look like.
pub struct Expected<'a> {
    pub identity: Identity,
    /// The cell's namespaces, by name and inode.
    pub inside: &'a [(String, u64)],
    pub outside: &'a OutsideView,
    /// Its cgroup's name, and in how many hierarchies.
    pub cgroup: (&'a str, usize),
}

/// Checks that a template's fork is as confined as a launcher would be.
pub fn fork(pidfd: impl AsFd, expected: &Expected) -> Result<()> {
    let pid = pid_of(pidfd)?;
    let status = read(pid, "status")?;
    let all = |name: &str, value: &str| field(&status, name).split('\t').all(|word| word == value);
    for set in ["CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb"] {
        ensure!(all(set, "0000000000000000"), "it has capabilities");
    }
    let Identity { uid, gid } = expected.identity;
    ensure!(all("Uid", &uid.to_string()) && all("Gid", &gid.to_string()), "it has another user");
    ensure!(all("NoNewPrivs", "1"), "it could gain privileges");
    let filters = field(&status, "Seccomp_filters").parse().unwrap_or(0);
    ensure!(filters == expected.outside.filters, "it has no seccomp filter");
    has_nothing_extra(pid, &status)?;

    let namespace = |name: &str| fs::metadata(format!("/proc/{pid}/ns/{name}")).map(|found| found.ino());
    for (name, inode) in expected.inside {
        ensure!(namespace(name)? == *inode, "it is outside the cell's {name} namespace");
    }
    for (name, inode) in &expected.outside.namespaces {
        ensure!(namespace(name)? != *inode, "it has no {name} namespace of its own");
    }
    let (name, hierarchies) = expected.cgroup;
    let joined = read(pid, "cgroup")?.lines().filter(|line| line.ends_with(name)).count();
    ensure!(joined == hierarchies, "it is outside the cell's cgroup");
    Ok(())
}
