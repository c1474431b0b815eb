//! The process that confines itself, then waits for a command and becomes the job.
//!
//! A template's fork takes the same steps, in `runtimes/python/cordon_cell.py`.

use super::helper::borrowed;
use super::plan::{Launch, Plan};
use super::realm::Identity;
use super::{JOB_ID, WORK_FOLDER, archive, confine};
use crate::config::Layer;
use crate::sys::channel::Channel;
use crate::sys::process::{close_all_on_exec, pass_on_as_3};
use crate::sys::{landlock, seccomp};
use anyhow::{Context, Result, bail};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{Pid, chdir, dup2_stderr, dup2_stdin, dup2_stdout, execve, read, setpgid, write};
use serde::{Deserialize, Serialize};
use std::convert::Infallible;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

/// From the launcher to PID 1.
#[derive(Serialize, Deserialize)]
pub enum Progress {
    /// With the seccomp listener, if there is one.
    Confined,
    Failed(String),
}

/// Passes over a write that failed because the launcher is dead: its own message or ending says more.
pub fn unless_dead(written: io::Result<()>) -> io::Result<()> {
    match written {
        Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => Ok(()),
        other => other,
    }
}

pub fn run(plan: &Plan, cgroup_doors: &[OwnedFd], init: &Channel) -> i32 {
    let Err(error) = launch(plan, cgroup_doors, init);
    // If this fails too, PID 1 is gone.
    let _ = init.send(&Progress::Failed(format!("{error:#}")), &[]);
    125
}

fn launch(plan: &Plan, cgroup_doors: &[OwnedFd], init: &Channel) -> Result<Infallible> {
    for door in cgroup_doors {
        write(door, b"0").context("cannot join the cgroup")?;
    }
    // Whatever gets descriptor 3 is replaced later, so it must not be something that is needed.
    let _spare = init.as_fd().try_clone_to_owned()?;
    let ((), kit) = init.receive()?; // comes once the cell's folders are mounted
    let [stdin, stdout, stderr, command, ruleset @ ..] = kit.as_slice() else {
        bail!("descriptors are missing")
    };
    dup2_stdin(stdin)
        .and(dup2_stdout(stdout))
        .and(dup2_stderr(stderr))
        .context("cannot connect the streams")?;
    close_all_on_exec().context("cannot close descriptors")?;
    if matches!(plan.spec.launch, Launch::Ahead(_)) {
        pass_on_as_3(command.as_fd())?;
    } else if plan.spec.features.session {
        // The socket is for the driver alone, and not every runtime could move it out of the code's way.
        pass_on_as_3(stdin.as_fd())?;
        dup2_stdin(fs::File::open("/dev/null")?).context("cannot empty stdin")?;
    }
    setpgid(Pid::from_raw(0), Pid::from_raw(0))?;
    umask(Mode::from_bits_truncate(0o022));
    chdir(WORK_FOLDER)?;
    confine::set_stack_limit(plan.spec.limits.stack_mb)?;

    // When the host runs out of memory, the kernel picks a job first, then a session, and the daemon last.
    let oom_score_adj = if plan.spec.features.session { 500 } else { 1000 };
    become_job_user(plan.identity, plan.host.namespaces(CloneFlags::CLONE_NEWCGROUP), oom_score_adj)?;
    confine::drop_capabilities()?;
    if plan.host.has(Layer::Landlock) {
        let ruleset = ruleset.first().context("the Landlock ruleset is missing")?;
        landlock::restrict_self(ruleset).context("cannot enforce the Landlock ruleset")?;
    }
    // Last: it forbids the calls above.
    let filter =
        plan.host.has(Layer::Seccomp).then(|| seccomp::load_with_listener(&plan.spec.confinement.filter));
    let listener = filter.transpose().context("cannot load the seccomp filter")?;
    init.send(&Progress::Confined, &borrowed(listener.as_slice()))?;

    let Launch::Ahead(runtime) = &plan.spec.launch else { return execute(&read_to_end(command)?) };
    read(init, &mut [0; 8])?; // comes once its resource limits are set
    execute(runtime)
}

pub fn execute(command: &[u8]) -> Result<Infallible> {
    let (argv, env) = archive::parse_command(command).context("the command is malformed")?;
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
fn read_to_end(pipe: &OwnedFd) -> Result<Vec<u8>> {
    let (mut text, mut buffer) = (Vec::new(), [0; 4096]);
    loop {
        match read(pipe, &mut buffer)? {
            0 => return Ok(text),
            count => text.extend_from_slice(&buffer[..count]),
        }
    }
}
