//! Runs this binary again as one of the supervisor's helpers: the gateway, the loader or a factory. As a new
//! program, it shares no memory and no address layout with the supervisor.

use crate::sys::process::{pidfd_kill, pidfd_open};
use nix::unistd::Pid;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use wire::channel::Channel;

/// It is killed when dropped. The engine reaps it.
pub struct Subprocess {
    pub pid: Pid,
    /// Unlike the pid, this cannot come to name another process once this one has been reaped.
    pidfd: OwnedFd,
}

pub fn own_binary(arguments: &[String]) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("cordon").args(arguments);
    command
}

impl Subprocess {
    /// Gives the channel whose other end is its stdin.
    pub fn start(mut command: Command) -> io::Result<(Self, Channel)> {
        let (ours, theirs) = Channel::pair()?;
        let mut child = command.stdin(OwnedFd::from(theirs)).spawn()?;
        let pid = Pid::from_raw(child.id() as i32);
        match pidfd_open(pid) {
            Ok(pidfd) => Ok((Self { pid, pidfd }, ours)),
            Err(error) => {
                // It has not been reaped, so the pid is still its own.
                let _ = child.kill();
                Err(error)
            }
        }
    }

    pub fn kill(&self) {
        pidfd_kill(&self.pidfd);
    }
}

impl Drop for Subprocess {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Starts a loader or a disk helper, and gives the channel on which it will answer `request`.
pub fn start_helper(
    arguments: &[String],
    request: &impl serde::Serialize,
) -> io::Result<(Subprocess, Channel)> {
    let mut command = own_binary(arguments);
    command.process_group(0).stdout(std::process::Stdio::null());
    let (loader, channel) = Subprocess::start(command)?;
    channel.try_send(request)?;
    Ok((loader, channel))
}
