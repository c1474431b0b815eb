//! Starts a template: a runtime that has imported its libraries, and forks into each fresh cell.
//!
//! It lives in the realm under an id of its own, in a copy of the image with no network. It keeps the few
//! capabilities there that entering a cell takes, and has no Landlock ruleset or filter, since its forks would
//! inherit them. It runs only the operator's libraries, and never sees a job's data.

use super::messages::{TemplateEvent, TemplatePlan};
use crate::cell::plan::{Attachments, Shared};
use crate::cell::{build, launcher, mounts};
use crate::confine;
use crate::sys::process::{pass_on_as_3, pidfd_open};
use anyhow::{Context, Result};
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{chdir, dup2_stderr, dup2_stdin, dup2_stdout, getpid, pipe2, setsid};
use std::convert::Infallible;
use std::os::fd::AsFd;
use wire::channel::Channel;
use wire::{Fd, WORK_FOLDER, shortened};

/// For entering namespaces, and taking a cell's id. `CAP_SETFCAP` is for mapping an id that is 0.
const KEPT: [Capability; 5] = [
    Capability::CAP_SYS_ADMIN,
    Capability::CAP_SYS_CHROOT,
    Capability::CAP_SETUID,
    Capability::CAP_SETGID,
    Capability::CAP_SETFCAP,
];
/// For what libraries write as they are imported.
const DISK_MB: u64 = 64;

/// Returns only if the runtime could not be started, with the process's exit code.
pub fn run(shared: &Shared, plan: &TemplatePlan, supervisor: &Channel) -> i32 {
    let Err(error) = launch(shared, plan, supervisor);
    let _ = supervisor.send(&TemplateEvent::Failed(shortened(&format!("{error:#}"))));
    125
}

fn launch(shared: &Shared, plan: &TemplatePlan, supervisor: &Channel) -> Result<Infallible> {
    let root = shared.root(&plan.spec.root)?;
    let command = root.warm_commands.get(&plan.spec.runtime).context("the runtime is unknown")?;
    supervisor.send(&TemplateEvent::Born { pidfd: Fd::new(pidfd_open(getpid())?) })?;
    plan.cgroup.join()?;
    build::unshare_namespaces(&shared.host)?;
    plan.identity.assume()?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    setsid()?;
    mounts::mount_scratch(root, DISK_MB, &Attachments::default(), false)?;
    chdir(WORK_FOLDER)?;
    // Pipes, as a job's streams are. Its output leads back to its input, where it can see whether it printed.
    let (input, output) = pipe2(nix::fcntl::OFlag::O_CLOEXEC)?;
    dup2_stdin(&input)?;
    dup2_stdout(&output)?;
    dup2_stderr(&output)?;

    let kept = CapsHashSet::from(KEPT);
    for set in [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted, CapSet::Ambient] {
        caps::set(None, set, &kept).context("cannot drop capabilities")?;
    }
    prctl::set_no_new_privs()?;
    pass_on_as_3(supervisor.as_fd())?;
    confine::set_stack_limit(plan.spec.stack_mb)?;
    launcher::execute(&command.encode(plan.spec.preloads, None))
}
