//! Answers a job's system calls in the supervisor's place, and notes those that its policy allows.
//!
//! For learning, the job's filter reports nearly every call, and this process gets the seccomp listener.

use crate::policy::syscalls::Arch;
use crate::policy::{Action, Policy};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use privileged::sys::seccomp;
use std::collections::BTreeSet;
use std::os::fd::AsFd;
use wire::Fd;

/// A call's number, with the clause that allowed it.
pub type AllowedCall = (u32, Option<usize>);

/// Returns once every process of the job has gone.
pub fn record(listener: &Fd, policy: &Policy) -> BTreeSet<AllowedCall> {
    let mut made = BTreeSet::new();
    // As the supervisor does, let the call that starts the job through, even if the policy never allows it.
    let mut launch_call = Some(if policy.forbids_opening() { "openat" } else { "execve" });
    while has_call(listener) {
        // Receiving and answering fail only when the caller has been interrupted or killed.
        let Ok(call) = seccomp::receive(listener) else { continue };
        let is_foreign = Arch::NATIVE.is_foreign(call.arch, call.number);
        let (Some(name), false) = (Arch::NATIVE.name_of(call.number), is_foreign) else {
            let _ = call.refuse(listener, libc::ENOSYS);
            continue;
        };
        let rule = policy.rule(name);
        let is_launch = launch_call.take_if(|call| *call == name).is_some() && !rule.ever_allows();
        // The arguments are registers, so the job cannot change them after this check.
        let _ = match rule.decide(&call.args).0 {
            Action::Allow => {
                made.insert((call.number, rule.matching_clause(&call.args)));
                call.let_through(listener)
            }
            _ if is_launch => call.let_through(listener),
            Action::Skip => call.refuse(listener, 0),
            Action::Absent => call.refuse(listener, libc::ENOSYS),
            Action::Invalid => call.refuse(listener, libc::EINVAL),
            Action::Refuse | Action::Kill => call.refuse(listener, libc::EPERM),
        };
    }
    made
}

fn has_call(listener: &Fd) -> bool {
    let mut waiting = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
    poll(&mut waiting, PollTimeout::NONE).is_ok()
        && waiting[0].revents().is_some_and(|events| events.contains(PollFlags::POLLIN))
}
