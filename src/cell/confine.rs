//! Steps by which a process gives up its rights. Cells and the gateway share them.

use crate::job::MIB;
use crate::policy::{Paths, RUNTIME_PATHS, Right};
use crate::sys::process::{clear_bounding_set, set_rlimit};
use anyhow::{Context, Result};
use caps::CapSet;
use landlock::{
    ABI, Access, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, PathFd, PathFdError, Ruleset,
    RulesetAttr, RulesetCreatedAttr, Scope,
};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

/// What no cgroup controller bounds. Memory is never among them: `RLIMIT_AS` breaks Node, Java and BLAS.
const RLIMITS: [(Resource, u64); 6] = [
    (Resource::RLIMIT_NOFILE, 4096),
    // 1, unlike 0, also keeps a crash from starting the host's core-dump handler.
    (Resource::RLIMIT_CORE, 1),
    (Resource::RLIMIT_MEMLOCK, 8 << 20),
    (Resource::RLIMIT_SIGPENDING, 4096),
    (Resource::RLIMIT_RTPRIO, 0),
    (Resource::RLIMIT_NICE, 0),
];

pub fn set_rlimits(process: nix::unistd::Pid) -> Result<()> {
    for (resource, wanted) in RLIMITS {
        let limit = wanted.min(getrlimit(resource)?.1);
        set_rlimit(process, resource, limit).with_context(|| format!("cannot set {resource:?}"))?;
    }
    Ok(())
}

/// Sets this process's soft limit, which the next `execve` sizes the stack by. The hard limit stays, since
/// programs raise their own stack, and the cgroup bounds its memory anyway.
pub fn set_stack_limit(stack_mb: u64) -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_STACK)?;
    setrlimit(Resource::RLIMIT_STACK, (stack_mb * MIB).min(hard), hard).context("cannot set the stack's size")
}

/// Leaves no capability, and no way to gain one through exec.
pub fn drop_capabilities() -> Result<()> {
    if caps::has_cap(None, CapSet::Effective, caps::Capability::CAP_SETPCAP)? {
        clear_bounding_set().context("cannot clear the capability bounding set")?;
    }
    for set in [CapSet::Ambient, CapSet::Inheritable, CapSet::Effective, CapSet::Permitted] {
        caps::clear(None, set).context("cannot drop capabilities")?;
    }
    nix::sys::prctl::set_no_new_privs().context("cannot set no_new_privs")
}

/// Whether signals and abstract sockets may cross the ruleset's border, on kernels that can stop them.
#[derive(PartialEq)]
pub enum Border {
    Open,
    Closed,
}

/// The newest Landlock ABI that cordon is tested on. A later one could refuse things that work today.
const NEWEST_TESTED_ABI: u32 = 10;

/// A Landlock ruleset that handles every file right of `abi`, and grants only `paths`.
pub fn ruleset(abi: u32, paths: &Paths, runtime_paths: &[PathBuf], border: Border) -> Result<OwnedFd> {
    ruleset_with_sockets(abi, paths, runtime_paths, &[], border)
}

/// As [`ruleset`], but the Unix sockets beneath `socket_folders` can be connected to as well.
pub fn ruleset_with_sockets(
    abi: u32,
    paths: &Paths,
    runtime_paths: &[PathBuf],
    socket_folders: &[PathBuf],
    border: Border,
) -> Result<OwnedFd> {
    let abi = ABI::from(abi.min(NEWEST_TESTED_ABI) as i32);
    let mut ruleset = Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessFs::from_all(abi))?;
    if border == Border::Closed && !Scope::from_all(abi).is_empty() {
        ruleset = ruleset.scope(Scope::from_all(abi))?;
    }
    let mut ruleset = ruleset.create().context("cannot create a Landlock ruleset")?;

    let read = AccessFs::ReadFile | AccessFs::ReadDir;
    let write = AccessFs::from_all(abi) & !(AccessFs::Execute | AccessFs::MakeChar | AccessFs::MakeBlock);
    let mut grants = std::collections::BTreeMap::<&Path, BitFlags<AccessFs>>::new();
    for (right, rights) in [
        (Right::List, AccessFs::ReadDir.into()),
        (Right::Read, read),
        (Right::Write, write),
        (Right::Execute, AccessFs::Execute | AccessFs::ReadFile),
    ] {
        for (path, _) in paths.listed(right) {
            match path {
                RUNTIME_PATHS => {
                    runtime_paths.iter().for_each(|path| *grants.entry(path).or_default() |= rights)
                }
                path => *grants.entry(Path::new(path)).or_default() |= rights,
            }
        }
    }
    for folder in socket_folders {
        // Before ABI 9 there is no such right, and connecting is not restricted.
        *grants.entry(folder).or_default() |= AccessFs::from_all(abi) & AccessFs::ResolveUnix;
    }
    for (path, mut rights) in grants {
        let handle = match PathFd::new(path) {
            // A path that does not exist needs no right.
            Err(PathFdError::OpenCall { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => {
                continue;
            }
            other => other?,
        };
        if nix::sys::stat::fstat(&handle)?.st_mode & libc::S_IFMT != libc::S_IFDIR {
            rights &= AccessFs::from_file(abi);
        }
        if !rights.is_empty() {
            ruleset = ruleset.add_rule(PathBeneath::new(handle, rights))?;
        }
    }
    Option::from(ruleset).context("the kernel made no Landlock ruleset")
}
