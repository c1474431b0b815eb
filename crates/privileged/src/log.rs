//! The supervisor's log. A line that stderr has no room for is dropped and counted, so that a reader that has
//! stopped cannot stop the deadlines too.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, send};
use nix::sys::stat::fstat;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use wire::log::{Level, LogSettings};

/// Nothing is logged until this is set.
pub static SETTINGS: OnceLock<LogSettings> = OnceLock::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);

pub fn error(text: impl Display) {
    write(Level::Error, text);
}

pub fn warn(text: impl Display) {
    write(Level::Warn, text);
}

pub fn info(text: impl Display) {
    write(Level::Info, text);
}

fn write(level: Level, text: impl Display) {
    let Some(format) = SETTINGS.get().filter(|settings| level <= settings.level) else { return };
    let dropped = DROPPED.swap(0, Ordering::Relaxed);
    let mut lines = String::new();
    if dropped > 0 {
        lines =
            format.line(Level::Warn, &format!("the supervisor dropped {dropped} lines, as stderr was full"));
    }
    // Short enough for a pipe to take it whole or not at all.
    let text: String = text.to_string().chars().take(libc::PIPE_BUF / 4 - 60).collect();
    lines += &format.line(level, &text);
    if write_without_waiting(lines.as_bytes()).is_err() {
        DROPPED.store(dropped + 1, Ordering::Relaxed);
    }
}

/// Other processes share stderr's open file description, so its `O_NONBLOCK` flag must be left alone.
fn write_without_waiting(bytes: &[u8]) -> io::Result<usize> {
    let mut stderr = io::stderr();
    let kind = fstat(&stderr)?.st_mode & libc::S_IFMT;
    if kind == libc::S_IFSOCK {
        return Ok(send(stderr.as_raw_fd(), bytes, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL)?);
    }
    if kind != libc::S_IFREG {
        // Opening a pipe or a terminal again gives a description with flags of its own.
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        if let Ok(mut own) = File::options().write(true).custom_flags(flags).open("/proc/self/fd/2") {
            return own.write(bytes);
        }
    }
    // A file is always ready. This also serves for another user's pipe, which cannot be opened again.
    if poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO)? == 0 {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    stderr.write(bytes)
}
