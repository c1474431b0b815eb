//! A template: a runtime that has imported its libraries, and forks into each fresh cell.
//!
//! It lives in the realm under an id of its own, in a copy of the image with no network. It keeps the few
//! capabilities there that entering a cell takes, and has no Landlock ruleset or filter, since its forks would
//! inherit them. It runs only the operator's libraries, and never sees a job's data.

use super::cgroup::Cgroup;
use super::host::Host;
use super::launcher;
use super::realm::{Identity, Lease};
use super::root::RootPlan;
use super::{WORK_FOLDER, confine, image, inspect};
use crate::sys::channel::Channel;
use crate::sys::process::{Fork, pidfd_kill, pidfd_open, reset_signals};
use anyhow::{Context, Result, bail};
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::signal::{Signal, kill};
use nix::sys::{prctl, wait::waitpid};
use nix::unistd::{Pid, chdir, dup2_stderr, dup2_stdin, dup2_stdout, pipe2, setsid, write};
use serde::{Deserialize, Serialize};
use std::convert::Infallible;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// For entering namespaces, and taking a cell's id. `CAP_SETFCAP` is for mapping an id that is 0.
const KEPT: [Capability; 5] = [
    Capability::CAP_SYS_ADMIN,
    Capability::CAP_SYS_CHROOT,
    Capability::CAP_SETUID,
    Capability::CAP_SETGID,
    Capability::CAP_SETFCAP,
];

#[derive(Serialize, Deserialize)]
enum Greeting {
    /// The top-level modules that it has imported, between spaces.
    Ready(String),
    Failed(String),
}

/// How a template's runtime is started.
pub struct TemplateCommand {
    /// Its arguments and variables, as [`super::archive::command`] writes them.
    pub words: Vec<u8>,
    /// The kernel lays out the address space by this at `execve`, so no fork can have another.
    pub stack_mb: u64,
}

/// Drop it once its process has died and [`Self::clear`] succeeds.
pub struct Template {
    /// Cells send their kits here.
    pub channel: Channel,
    pub pid: Pid,
    pidfd: OwnedFd,
    cgroup: Cgroup,
    _lease: Lease,
}

impl Template {
    pub(super) fn start(
        host: &Host,
        root: &RootPlan,
        image: BorrowedFd,
        cgroup: Cgroup,
        command: &TemplateCommand,
        (channel, theirs): (Channel, Channel),
    ) -> Result<Self> {
        let (lease, doors) = (host.realm.lease()?, cgroup.doors()?);
        let keep =
            [super::helper::borrowed(&doors), vec![theirs.as_fd(), host.realm.as_fd(), image]].concat();
        let child = || {
            let joined = doors
                .iter()
                .try_for_each(|door| write(door, b"0").map(drop))
                .context("cannot join the cgroup");
            let Err(error) =
                joined.and_then(|()| launch(host, root, image, lease.identity, command, &theirs));
            let _ = theirs.send(&Greeting::Failed(format!("{error:#}")), &[]);
            125
        };
        let pid = Fork { keep, ..Fork::default() }.run(child).context("cannot fork")?;
        // Its cgroup and its id can go only once it has.
        let pidfd = pidfd_open(pid)
            .inspect_err(|_| _ = kill(pid, Signal::SIGKILL).and_then(|()| waitpid(pid, None)))?;
        Ok(Self { channel, pid, pidfd, cgroup, _lease: lease })
    }

    /// Reads its first message, checks that its forks would share nothing, and gives its modules.
    pub fn greet(&self) -> Result<String> {
        match self.channel.try_receive().context("it died")?.0 {
            Greeting::Ready(modules) => inspect::template(self.pid).map(|()| modules),
            Greeting::Failed(error) => bail!(error),
        }
    }

    pub fn resident_bytes(&self) -> u64 {
        inspect::resident_bytes(self.pid).unwrap_or(0)
    }

    pub fn kill(&self) {
        // It fails only if the process is gone already.
        let _ = pidfd_kill(&self.pidfd);
    }

    /// Fails while a fork that outlived it has yet to leave its cgroup, and its id, for a cell's.
    pub fn clear(&self) -> bool {
        self.cgroup.remove_if_empty()
    }
}

fn launch(
    host: &Host,
    root: &RootPlan,
    image: BorrowedFd,
    identity: Identity,
    command: &TemplateCommand,
    channel: &Channel,
) -> Result<Infallible> {
    super::build::enter_copy_of_image(host, image)?;
    identity.assume()?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    setsid()?;
    reset_signals()?;
    image::mount_scratch(root, crate::job::Limits::DEFAULT.disk_mb)?;
    chdir(WORK_FOLDER)?;
    // Pipes, as a job's streams are. Its output leads back to its input, where it can see whether it printed.
    let (input, output) = pipe2(nix::fcntl::OFlag::O_CLOEXEC)?;
    dup2_stdin(&input).and(dup2_stdout(&output)).and(dup2_stderr(&output))?;

    let kept = CapsHashSet::from(KEPT);
    for set in [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted, CapSet::Ambient] {
        caps::set(None, set, &kept).context("cannot drop capabilities")?;
    }
    prctl::set_no_new_privs()?;
    crate::sys::process::pass_on_as_3(channel.as_fd())?;
    confine::set_stack_limit(command.stack_mb)?;
    launcher::execute(&command.words)
}
