//! The process that confines itself, then waits for a command and becomes the job.
//!
//! A template's fork takes the same steps, in `runtimes/python/cordon_cell.py`.

use super::plan::{CellPlan, MainProcess, Shared};
use crate::confine;
use crate::host::Identity;
use crate::host::namespace_flags;
use crate::sys::process::{close_all_on_exec, pass_on_as_3};
use crate::sys::{landlock, seccomp};
use anyhow::{Context, Result};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{Pid, chdir, dup2_stderr, dup2_stdin, dup2_stdout, execve, read, setpgid};
use serde::{Deserialize, Serialize};
use std::convert::Infallible;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use wire::catalog::Preloads;
use wire::channel::Channel;
use wire::{Fd, JOB_ID, Layer, WORK_FOLDER, shortened};

/// From PID 1 to the launcher, once the cell's folders are mounted.
#[derive(Serialize, Deserialize)]
pub struct LauncherFds {
    pub stdin: Fd,
    pub stdout: Fd,
    pub stderr: Fd,
    /// The pipe through which the job's command will come.
    pub command: Fd,
    /// The Landlock ruleset. `None` only on a host without Landlock.
    pub ruleset: Option<Fd>,
}

/// From the launcher to PID 1.
#[derive(Serialize, Deserialize)]
pub enum LauncherEvent {
    Confined { seccomp_listener: Option<Fd> },
    Failed(String),
}

/// Passes over a write that failed because the launcher is dead: its own message or ending says more.
pub fn unless_dead(written: io::Result<()>) -> io::Result<()> {
    match written {
        Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => Ok(()),
        other => other,
    }
}

/// Returns only if the job could not be started, with the process's exit code.
pub(crate) fn run(shared: &Shared, plan: &CellPlan, init: &Channel) -> i32 {
    let Err(error) = launch(shared, plan, init);
    // If this fails too, PID 1 is gone.
    let _ = init.send(&LauncherEvent::Failed(shortened(&format!("{error:#}"))));
    125
}

fn launch(shared: &Shared, plan: &CellPlan, init: &Channel) -> Result<Infallible> {
    plan.cgroup.join()?;
    // Descriptor 3 may be overwritten below. If it is free, this takes it, so that nothing needed is put there.
    let _placeholder = init.as_fd().try_clone_to_owned()?;
    let fds: LauncherFds = init.receive()?;
    connect_streams(plan, &fds)?;
    setpgid(Pid::from_raw(0), Pid::from_raw(0))?;
    umask(Mode::from_bits_truncate(0o022));
    chdir(WORK_FOLDER)?;
    confine::set_stack_limit(plan.stack_mb)?;

    let also_unshare = namespace_flags(&shared.host, CloneFlags::CLONE_NEWCGROUP);
    become_job_user(plan.identity, also_unshare, plan.oom_score_adj())?;
    confine::drop_capabilities()?;
    if shared.host.has(Layer::Landlock) {
        let ruleset = fds.ruleset.as_ref().context("the Landlock ruleset is missing")?;
        landlock::restrict_self(ruleset).context("cannot enforce the Landlock ruleset")?;
    }
    // The filter comes last, since it forbids the calls above.
    let mut seccomp_listener = None;
    if shared.host.has(Layer::Seccomp) {
        let listener = seccomp::load_with_listener(&shared.confinement(plan)?.filter);
        seccomp_listener = Some(Fd::new(listener.context("cannot load the seccomp filter")?));
    }
    // Kept until the exec: closing a descriptor can take calls that the policy does not allow.
    let confined = LauncherEvent::Confined { seccomp_listener };
    init.send(&confined)?;

    let MainProcess::Runtime(name) = &plan.main else { return execute(&read_to_end(&fds.command)?) };
    let command = shared.catalog.warm_commands.get(name).context("the runtime is unknown")?;
    read(init, &mut [0; 8])?; // PID 1 writes once it has set this process's resource limits
    execute(&command.encode(Preloads::default()))
}

fn connect_streams(plan: &CellPlan, fds: &LauncherFds) -> Result<()> {
    dup2_stdin(&fds.stdin).context("cannot connect stdin")?;
    dup2_stdout(&fds.stdout).context("cannot connect stdout")?;
    dup2_stderr(&fds.stderr).context("cannot connect stderr")?;
    close_all_on_exec().context("cannot close descriptors")?;
    if matches!(plan.main, MainProcess::Runtime(_)) {
        pass_on_as_3(fds.command.as_fd())?;
    } else if plan.features.session {
        // The socket is for the driver alone, and not every runtime could move it out of the code's way.
        pass_on_as_3(fds.stdin.as_fd())?;
        dup2_stdin(fs::File::open("/dev/null")?).context("cannot empty stdin")?;
    }
    Ok(())
}

pub fn execute(command: &[u8]) -> Result<Infallible> {
    let (argv, env) = wire::command::decode(command).context("the command is malformed")?;
    execve(argv[0], &argv, &env).with_context(|| format!("cannot start {:?}", argv[0]))
}

/// Takes the cell's host identity, which a user namespace of the job's own then shows as [`JOB_ID`].
fn become_job_user(identity: Identity, also: CloneFlags, oom_score_adj: u32) -> Result<()> {
    identity.assume()?;
    prctl::set_dumpable(true)?; // or its files in /proc would be root's
    unshare(CloneFlags::CLONE_NEWUSER | also).context("cannot create the job's user namespace")?;
    for (file, text) in [
        ("gid_map", format!("{JOB_ID} {} 1", identity.gid)),
        ("uid_map", format!("{JOB_ID} {} 1", identity.uid)),
        ("oom_score_adj", oom_score_adj.to_string()),
    ] {
        fs::write(format!("/proc/self/{file}"), text)
            .with_context(|| format!("cannot write the job's {file}"))?;
    }
    // Without limits for this user namespace, one job could use up what all of them share.
    for (file, most) in [("max_inotify_instances", "8"), ("max_inotify_watches", "1024")] {
        match fs::write(format!("/proc/sys/user/{file}"), most) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            other => other.with_context(|| format!("cannot write the job's {file}"))?,
        }
    }
    Ok(())
}

/// With `read` alone, since the policy may allow little else.
fn read_to_end(pipe: &Fd) -> Result<Vec<u8>> {
    let (mut text, mut buffer) = (Vec::new(), [0; 4096]);
    loop {
        match read(pipe, &mut buffer)? {
            0 => return Ok(text),
            count => text.extend_from_slice(&buffer[..count]),
        }
    }
}
