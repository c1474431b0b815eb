//! The process that confines itself, then waits for a command and becomes the job.
//!
//! A template's fork takes its place in a warm start. Both are confined by [`crate::sys::job::confine`].

use super::plan::{CellPlan, MainProcess, Shared};
use crate::confine;
use crate::sys::job::JobRights;
use crate::sys::process::{close_all_on_exec, pass_on_as_3};
use crate::sys::seccomp;
use anyhow::{Context, Result, ensure};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, execve, read};
use serde::{Deserialize, Serialize};
use std::convert::Infallible;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use wire::catalog::Preloads;
use wire::channel::Channel;
use wire::{Fd, Layer, shortened};

/// From PID 1 to the launcher, once the cell's folders are mounted.
#[derive(Serialize, Deserialize)]
pub struct Equipment {
    pub stdin: Fd,
    pub stdout: Fd,
    pub stderr: Fd,
    /// The pipe through which the job's command will come.
    pub command: Fd,
    /// The rest are as in [`JobRights`].
    pub ruleset: Option<Fd>,
    pub uid: u32,
    pub gid: u32,
    pub uid_map: String,
    pub gid_map: String,
    pub oom_score_adj: String,
    pub also_unshare: i32,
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
    let given: Equipment = init.receive()?;
    connect_streams(plan, &given)?;
    umask(Mode::from_bits_truncate(0o022));
    confine::set_stack_limit(plan.stack_mb)?;
    ensure!(given.ruleset.is_some() == shared.host.has(Layer::Landlock), "the Landlock ruleset is missing");
    let listener = seccomp::confine_job(&JobRights {
        uid: given.uid,
        gid: given.gid,
        uid_map: given.uid_map.as_bytes(),
        gid_map: given.gid_map.as_bytes(),
        oom_score_adj: given.oom_score_adj.as_bytes(),
        also_unshare: given.also_unshare,
        landlock_ruleset: given.ruleset.as_ref().map(|ruleset| ruleset.as_fd().as_raw_fd()),
        seccomp_filter: shared.filter(plan)?,
    })?;
    // Kept until the exec: closing a descriptor can take calls that the policy does not allow.
    let confined = LauncherEvent::Confined { seccomp_listener: listener.map(Fd::new) };
    init.send(&confined)?;

    let MainProcess::Runtime(name) = &plan.main else { return execute(&read_to_end(&given.command)?) };
    let command = shared.catalog.warm_command(&plan.root, name).context("the runtime is unknown")?;
    read(init, &mut [0; 8])?; // PID 1 writes once it has set this process's resource limits
    execute(&command.encode(Preloads::default(), Some(plan.memory_mb)))
}

fn connect_streams(plan: &CellPlan, given: &Equipment) -> Result<()> {
    dup2_stdin(&given.stdin).context("cannot connect stdin")?;
    dup2_stdout(&given.stdout).context("cannot connect stdout")?;
    dup2_stderr(&given.stderr).context("cannot connect stderr")?;
    close_all_on_exec().context("cannot close descriptors")?;
    if matches!(plan.main, MainProcess::Runtime(_)) {
        pass_on_as_3(given.command.as_fd())?;
    } else if plan.features.session {
        // The socket is for the driver alone, and not every runtime could move it out of the code's way.
        pass_on_as_3(given.stdin.as_fd())?;
        dup2_stdin(fs::File::open("/dev/null")?).context("cannot empty stdin")?;
    }
    Ok(())
}

pub fn execute(command: &[u8]) -> Result<Infallible> {
    let (argv, env) = wire::command::decode(command).context("the command is malformed")?;
    execve(argv[0], &argv, &env).with_context(|| format!("cannot start {:?}", argv[0]))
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
