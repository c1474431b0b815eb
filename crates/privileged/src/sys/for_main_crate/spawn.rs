//! How a session's agent starts its children.

use crate::sys::process::pass_on_as_3;
use crate::sys::result::checked;
use nix::sys::signal::SigSet;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

#[derive(Default)]
pub struct ChildSetup {
    /// Its stdin is a terminal, which is to control it.
    pub has_terminal: bool,
    pub descriptor_3: Option<OwnedFd>,
}

/// Has the command's process lead a new session, with no signal blocked.
pub fn set_up_child(command: &mut Command, setup: ChildSetup) {
    let in_child = move || {
        nix::unistd::setsid()?;
        if setup.has_terminal {
            // SAFETY: this request takes an integer.
            checked(unsafe { libc::ioctl(libc::STDIN_FILENO, libc::TIOCSCTTY, 0) })?;
        }
        if let Some(descriptor) = &setup.descriptor_3 {
            pass_on_as_3(descriptor.as_fd())?;
        }
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: the closure makes only system calls, and allocates nothing.
    unsafe { command.pre_exec(in_child) };
}

pub fn set_terminal_size(terminal: impl AsFd, columns: u16, rows: u16) -> io::Result<()> {
    let size = libc::winsize { ws_col: columns, ws_row: rows, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request reads one `winsize`, which outlives the call.
    checked(unsafe { libc::ioctl(terminal.as_fd().as_raw_fd(), libc::TIOCSWINSZ, &size) }).map(drop)
}

/// Sends any signal, real-time ones included, to a process or, with a negative number, to a process group.
pub fn send_signal(pid: i32, signal: i32) -> io::Result<()> {
    // SAFETY: only integers are passed.
    checked(unsafe { libc::kill(pid, signal) }).map(drop)
}
