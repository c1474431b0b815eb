//! Descriptors that this program was started with, and those that a peer might send.

use super::new_fd::new_fd;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

/// The descriptors that `LISTEN_FDS` names. Only the first call gets them.
pub fn activated_sockets() -> io::Result<Vec<OwnedFd>> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    if TAKEN.swap(true, Ordering::Relaxed) {
        return Ok(Vec::new());
    }
    // SAFETY: `listen_fds` has checked that they are open and meant for this process, and none is taken twice.
    Ok(sd_notify::listen_fds()?.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).collect())
}

/// Takes a descriptor by its number. Call it before anything else is opened, and once for each number.
pub fn take_inherited(number: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the copy is new. The original has no owner, since nothing has been opened yet.
    unsafe {
        let copy = new_fd(libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 10).into())?;
        libc::close(number);
        Ok(copy)
    }
}

/// Has the kernel refuse to deliver descriptors to this Unix socket, which it can from Linux 6.16. Even one that is
/// dropped unread is closed by the reader, and a socket's sender can make that wait.
pub fn refuse_descriptors(socket: impl AsFd) {
    const SO_PASSRIGHTS: libc::c_int = 83;
    let (fd, off) = (socket.as_fd().as_raw_fd(), 0 as libc::c_int);
    // SAFETY: the option's value is passed with its size.
    unsafe {
        libc::setsockopt(fd, libc::SOL_SOCKET, SO_PASSRIGHTS, (&raw const off).cast(), size_of_val(&off) as _)
    };
}
