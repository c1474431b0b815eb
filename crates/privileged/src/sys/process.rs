//! Making, naming and ending processes.

use super::job::{CLONE_INTO_CGROUP, CloneArgs};
use super::result::checked;
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::SigSet;
use nix::unistd::Pid;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// How a child differs from a plain fork.
#[derive(Default)]
pub struct Fork {
    /// The child is PID 1 of a new pid namespace.
    pub new_pid_namespace: bool,
    /// The child's parent is this process's parent.
    pub sibling: bool,
    /// The cgroup v2 folder that the child is born in.
    pub cgroup: Option<RawFd>,
    /// The child's pid in its own namespace.
    pub pid: Option<i32>,
    /// The descriptors above 2 that the child keeps. `child` must use no other, and drop the owner of no other.
    pub keep: Vec<RawFd>,
}

impl Fork {
    /// Runs `child` in a copy of this process, which exits with the code that it returns.
    pub fn run(self, child: impl FnOnce() -> i32) -> io::Result<Pid> {
        check_single_threaded()?;
        let mut args = CloneArgs { exit_signal: libc::SIGCHLD as u64, ..CloneArgs::default() };
        if self.new_pid_namespace {
            args.flags |= libc::CLONE_NEWPID as u64;
        }
        if self.sibling {
            args.flags |= libc::CLONE_PARENT as u64;
            args.exit_signal = 0; // inherited; the kernel refuses another
        }
        if let Some(cgroup) = self.cgroup {
            args.flags |= CLONE_INTO_CGROUP;
            args.cgroup = cgroup as u64;
        }
        if let Some(pid) = &self.pid {
            args.set_tid = std::ptr::from_ref(pid) as u64;
            args.set_tid_size = 1;
        }
        // SAFETY: no memory is shared with the child, and with one thread no lock is held in its copy.
        let pid = match checked(unsafe { libc::syscall(libc::SYS_clone3, &args, size_of::<CloneArgs>()) }) {
            // Containers' seccomp profiles answer so, to make programs fall back.
            Err(error)
                if error.raw_os_error() == Some(libc::ENOSYS) && args.flags == 0 && self.pid.is_none() =>
            {
                // SAFETY: as above.
                checked(unsafe { libc::fork() })?
            }
            other => other?,
        };
        if pid > 0 {
            return Ok(Pid::from_raw(pid as i32));
        }
        // The child never returns, so the owners of the descriptors closed here are never dropped.
        if close_all_but(&self.keep).is_err() {
            exit(125);
        }
        exit(catch_unwind(AssertUnwindSafe(child)).unwrap_or(125))
    }
}

fn check_single_threaded() -> io::Result<()> {
    // A no-op that the kernel refuses when the process has a second thread. A container may forbid the call.
    match unshare(CloneFlags::CLONE_THREAD) {
        Err(nix::errno::Errno::EPERM) if std::fs::read_dir("/proc/self/task")?.count() == 1 => Ok(()),
        other => Ok(other?),
    }
}

fn close_all_but(keep: &[RawFd]) -> io::Result<()> {
    let mut kept: Vec<u32> = keep.iter().map(|fd| *fd as u32).collect();
    kept.sort_unstable();
    let mut first = 3;
    for next in kept.into_iter().chain([u32::MAX]) {
        if next > first {
            close_range(first, next - 1, 0)?;
        }
        first = first.max(next.saturating_add(1));
    }
    Ok(())
}

fn close_range(first: u32, last: u32, flags: u32) -> io::Result<()> {
    // SAFETY: only integers are passed; each caller says why no owner is left with a closed descriptor.
    checked(unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) }).map(drop)
}

/// Marks every descriptor above 2 to be closed by the next exec.
pub fn close_all_on_exec() -> io::Result<()> {
    close_range(3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC)
}

/// Ends this process without exit handlers or buffers that belong to its parent.
pub fn exit(code: i32) -> ! {
    // SAFETY: `_exit` touches no memory of the process.
    unsafe { libc::_exit(code) }
}

/// Gives every signal its default action, and blocks none.
pub fn reset_signals() -> io::Result<()> {
    for signal in 1..=libc::SIGRTMAX() {
        // SAFETY: no handler is installed. Signals that cannot be changed return an error.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    Ok(SigSet::empty().thread_set_mask()?)
}

pub fn pidfd_open(pid: Pid) -> io::Result<OwnedFd> {
    let pid = rustix::process::Pid::from_raw(pid.as_raw()).ok_or(io::ErrorKind::InvalidInput)?;
    Ok(rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty())?)
}

/// Sends SIGKILL. That fails only if the process is gone already, so there is nothing to report.
pub fn pidfd_kill(pidfd: impl AsFd) {
    let _ = rustix::process::pidfd_send_signal(pidfd, rustix::process::Signal::KILL);
}

/// Reaps one child, giving its pid and raw wait status; nix's `waitpid` loses a child that a real-time
/// signal ended. `None` when no child has ended yet; `ECHILD` when there is no child.
pub fn reap(block: bool) -> io::Result<Option<(Pid, i32)>> {
    let mut status = 0;
    let flags = libc::__WALL | if block { 0 } else { libc::WNOHANG };
    // SAFETY: `status` outlives the call.
    let pid = checked(unsafe { libc::waitpid(-1, &mut status, flags) })?;
    Ok((pid > 0).then(|| (Pid::from_raw(pid as i32), status)))
}

/// Makes `fd` descriptor 3 of the next program. Whatever had that number must not be used again.
pub fn pass_on_as_3(fd: BorrowedFd) -> io::Result<()> {
    // SAFETY: only integers are passed. Descriptor 3 stays open, so its owner, if any, still closes an open one.
    checked(unsafe { libc::dup2(fd.as_raw_fd(), 3) })?;
    // SAFETY: as above. `dup2` leaves the flag alone when the two are the same.
    checked(unsafe { libc::fcntl(3, libc::F_SETFD, 0) }).map(drop)
}
