//! Steps by which a process gives up its rights. Cells and the gateway share them.

use crate::sys::job;
use anyhow::{Context, Result};
use caps::CapSet;
use landlock::{
    ABI, Access, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, PathFd, PathFdError, Ruleset,
    RulesetAttr, RulesetCreatedAttr,
};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};
use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use wire::MIB;
use wire::catalog::{PathAccess, PathRule};

/// What no cgroup controller bounds. Memory is never among them: `RLIMIT_AS` breaks Node, Java and BLAS.
const RLIMITS: [(Resource, u64); 6] = [
    (Resource::Nofile, 4096),
    // 1, unlike 0, also keeps a crash from starting the host's core-dump handler.
    (Resource::Core, 1),
    (Resource::Memlock, 8 << 20),
    (Resource::Sigpending, 4096),
    (Resource::Rtprio, 0),
    (Resource::Nice, 0),
];

pub fn set_rlimits(process: nix::unistd::Pid) -> Result<()> {
    for (resource, wanted) in RLIMITS {
        let limit = Some(wanted.min(getrlimit(resource).maximum.unwrap_or(u64::MAX)));
        let both = Rlimit { current: limit, maximum: limit };
        prlimit(Pid::from_raw(process.as_raw()), resource, both)
            .with_context(|| format!("cannot set {resource:?}"))?;
    }
    Ok(())
}

/// Sets this process's soft limit, which the next `execve` sizes the stack by. The hard limit stays, since
/// programs raise their own stack, and the cgroup bounds its memory anyway.
pub fn set_stack_limit(stack_mb: u64) -> Result<()> {
    let maximum = getrlimit(Resource::Stack).maximum;
    let current = Some((stack_mb * MIB).min(maximum.unwrap_or(u64::MAX)));
    setrlimit(Resource::Stack, Rlimit { current, maximum }).context("cannot set the stack's size")
}

/// Leaves no capability, and no way to gain one through exec.
pub fn drop_capabilities() -> Result<()> {
    if caps::has_cap(None, CapSet::Effective, caps::Capability::CAP_SETPCAP)? {
        job::clear_bounding_set()?;
    }
    Ok(job::clear_capabilities()?)
}

/// Enforces a [`ruleset`] on this thread and its future children.
pub fn restrict_self(abi: u32, rules: &[PathRule], scope: Scope) -> Result<()> {
    Ok(job::enforce_ruleset(ruleset(abi, rules, scope)?.as_raw_fd())?)
}

/// Which processes a confined one may signal, or reach through an abstract socket, on kernels that can tell.
#[derive(PartialEq)]
pub enum Scope {
    AnyDomain,
    /// Only those under the same ruleset.
    OwnDomain,
}

/// The newest Landlock ABI that cordon is tested on. A later one could refuse things that work today.
const NEWEST_TESTED_ABI: u32 = 10;

/// A path that cannot be opened for one of these reasons gets no rule. In an overlay, a session may have replaced it.
const LEADS_NOWHERE: [i32; 5] = [libc::ENOENT, libc::ENOTDIR, libc::ELOOP, libc::EACCES, libc::ENAMETOOLONG];

/// A Landlock ruleset that handles every file right of `abi`, and grants only `rules`.
pub fn ruleset(abi: u32, rules: &[PathRule], scope: Scope) -> Result<OwnedFd> {
    let abi = ABI::from(abi.min(NEWEST_TESTED_ABI) as i32);
    let mut ruleset = Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessFs::from_all(abi))?;
    let scopes = landlock::Scope::from_all(abi);
    if scope == Scope::OwnDomain && !scopes.is_empty() {
        ruleset = ruleset.scope(scopes)?;
    }
    let mut ruleset = ruleset.create().context("cannot create a Landlock ruleset")?;

    let mut grants = BTreeMap::<&Path, BitFlags<AccessFs>>::new();
    for rule in rules {
        *grants.entry(&rule.path).or_default() |= rights(rule.access, abi);
    }
    for (path, mut rights) in grants {
        let handle = match PathFd::new(path) {
            Err(PathFdError::OpenCall { source, .. })
                if LEADS_NOWHERE.map(Some).contains(&source.raw_os_error()) =>
            {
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

fn rights(access: PathAccess, abi: ABI) -> BitFlags<AccessFs> {
    let all = AccessFs::from_all(abi);
    match access {
        PathAccess::List => AccessFs::ReadDir.into(),
        PathAccess::Read => AccessFs::ReadFile | AccessFs::ReadDir,
        PathAccess::Write => all & !(AccessFs::Execute | AccessFs::MakeChar | AccessFs::MakeBlock),
        PathAccess::Execute => AccessFs::Execute | AccessFs::ReadFile,
        // Before ABI 9 there is no such right, and connecting is not restricted.
        PathAccess::Connect => all & AccessFs::ResolveUnix,
        PathAccess::MakeWhiteout => AccessFs::MakeChar.into(),
    }
}
