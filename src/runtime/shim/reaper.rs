//! The process between the caller and a shim. It sees to it that nothing the shim started outlives it.
//!
//! It is a child subreaper: the kernel makes it the parent of each orphan beneath it, even one that has
//! started a new session. Unlike a pid namespace, that needs no privilege.

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, getpid, setsid};
use privileged::sys::process::{Fork, pidfd_open, reap, reset_signals};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::{fs, io};

/// Runs `execute` in a child until that exits or `caller_gone` is closed, and then kills every descendant.
/// Gives the child's exit code, or as a shell does, 128 and the number of the signal that ended it.
pub fn supervise(execute: impl FnOnce() -> i32, caller_gone: BorrowedFd) -> Result<i32> {
    // Leave the caller's process group, so that a signal to that group leaves this process to clean up.
    setsid()?;
    reset_signals()?;
    prctl::set_child_subreaper(true)?;
    let shim = Fork::default().run(execute)?;

    let waited = wait_for_either(shim, caller_gone);
    kill_with_group(shim);
    let mut status = 0;
    while let Some((child, child_status)) = reap_or_kill()? {
        if child == shim {
            status = child_status;
        }
    }
    waited?;

    let status = ExitStatus::from_raw(status);
    match status.signal() {
        Some(signal) => Ok(128 + signal),
        None => Ok(status.code().unwrap_or(1)),
    }
}

fn wait_for_either(shim: Pid, caller_gone: BorrowedFd) -> io::Result<()> {
    let shim_exited = pidfd_open(shim)?;
    let mut polled = [shim_exited.as_fd(), caller_gone].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    while let Err(errno) = poll(&mut polled, PollTimeout::NONE) {
        if errno != Errno::EINTR {
            return Err(errno.into());
        }
    }
    Ok(())
}

/// Reaps one child, and gives its pid and wait status. If none has ended, all are killed first. `None` when
/// no child is left.
fn reap_or_kill() -> io::Result<Option<(Pid, i32)>> {
    match reap(false) {
        Ok(Some(ended)) => Ok(Some(ended)),
        Ok(None) => {
            let children = children()?;
            if children.is_empty() {
                return Err(io::Error::other("it left a process running that /proc does not show"));
            }
            for child in children {
                kill_with_group(child);
            }
            reap(true)
        }
        Err(error) if error.raw_os_error() == Some(libc::ECHILD) => Ok(None),
        Err(error) => Err(error),
    }
}

/// `child` must not have been reaped, so that its number cannot be another process's or group's.
fn kill_with_group(child: Pid) {
    // Either may fail: the child may lead no group, or have exited.
    let _ = killpg(child, Signal::SIGKILL);
    let _ = kill(child, Signal::SIGKILL);
}

/// Searches all of `/proc`, since not every kernel has `/proc/PID/task/TID/children`.
fn children() -> io::Result<Vec<Pid>> {
    let parent_line = format!("\nPPid:\t{}\n", getpid());
    let mut children = Vec::new();
    for entry in fs::read_dir("/proc")? {
        let entry = entry?;
        let Ok(pid) = entry.file_name().to_string_lossy().parse() else { continue };
        // The process may have gone since the folder was listed.
        let Ok(status) = fs::read(entry.path().join("status")) else { continue };
        if String::from_utf8_lossy(&status).contains(&parent_line) {
            children.push(Pid::from_raw(pid));
        }
    }
    Ok(children)
}
