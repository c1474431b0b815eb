//! Loading a filter with a listener, and answering its notifications.

use super::job::{self, JobRights, StepFailed};
use super::result::checked;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

/// Loads a filter on this thread. `no_new_privs` must be set.
pub fn load(program: &[u64]) -> Result<(), StepFailed> {
    job::load_filter(program, 0).map(drop)
}

/// [`job::confine`], with an owner for the listener.
pub fn confine_job(rights: &JobRights) -> Result<Option<OwnedFd>, StepFailed> {
    // SAFETY: the descriptor is new.
    Ok(job::confine(rights)?.map(|listener| unsafe { OwnedFd::from_raw_fd(listener) }))
}

/// A call that waits for an answer.
pub struct Notification {
    id: u64,
    pub arch: u32,
    pub number: u32,
    pub args: [u64; 6],
}

/// Takes the next notification from a readable listener. Fails if its caller has died meanwhile.
pub fn receive(listener: impl AsFd) -> io::Result<Notification> {
    // SAFETY: the struct holds only integers, and the kernel wants it zeroed.
    let mut raw: libc::seccomp_notif = unsafe { std::mem::zeroed() };
    let fd = listener.as_fd().as_raw_fd();
    // SAFETY: the request's number encodes the size of `raw`.
    checked(unsafe { libc::ioctl(fd, libc::SECCOMP_IOCTL_NOTIF_RECV, &mut raw) })?;
    Ok(Notification { id: raw.id, arch: raw.data.arch, number: raw.data.nr as u32, args: raw.data.args })
}

impl Notification {
    pub fn refuse(self, listener: impl AsFd, errno: i32) -> io::Result<()> {
        self.answer(listener, -errno, 0)
    }

    pub fn let_through(self, listener: impl AsFd) -> io::Result<()> {
        self.answer(listener, 0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32)
    }

    fn answer(self, listener: impl AsFd, error: i32, flags: u32) -> io::Result<()> {
        let mut reply = libc::seccomp_notif_resp { id: self.id, val: 0, error, flags };
        let fd = listener.as_fd().as_raw_fd();
        // SAFETY: the request's number encodes the size of `reply`.
        checked(unsafe { libc::ioctl(fd, libc::SECCOMP_IOCTL_NOTIF_SEND, &mut reply) }).map(drop)
    }
}
