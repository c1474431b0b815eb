//! Answers the system calls that a cell's filter does not allow, and counts them for the result.

use crate::sys::seccomp::{self, Notification};
use wire::catalog::RefusalRules;
use wire::{Fd, MOST_REFUSALS, RefusedCall, Violation};

/// Further calls are counted together, so that the list fits one message.
const MOST_LISTED: usize = 100;
/// Each reading of a session's usage between runs takes this many off its count of refused calls. A busy session is
/// read twice a second, so only one that makes over 500 such calls a second reaches [`MOST_REFUSALS`].
const FORGIVEN_PER_READING: u32 = 250;
/// The `AUDIT_ARCH_*` value of this architecture's own calls.
const NATIVE_ARCH: u32 = if cfg!(target_arch = "aarch64") { 0xC000_00B7 } else { 0xC000_003E };
/// The numbers of x86_64's x32 entry.
const X32_CALLS: std::ops::Range<u32> = 0x4000_0000..0x8000_0000;

pub struct Refusals {
    pub listener: Fd,
    /// The one call that is let through against the policy: the launcher's exec or, in a template's fork, the
    /// interpreter's opening of the code. No caller's code has run before it, so it can be nobody else's.
    launch_call: Option<u32>,
    total: u32,
    counts: Vec<(RefusedCall, u32)>,
}

impl Refusals {
    pub fn new(listener: Fd, rules: &RefusalRules, is_fork: bool) -> Self {
        let launch_call = if is_fork && rules.forbids_openat {
            Some(libc::SYS_openat as u32)
        } else if !is_fork && rules.forbids_execve {
            Some(libc::SYS_execve as u32)
        } else {
            None
        };
        Self { listener, launch_call, total: 0, counts: Vec::new() }
    }

    /// Answers one call. If the job must end for it, the call stays unanswered until the job is killed.
    pub fn answer(&mut self, rules: &RefusalRules) -> Option<Violation> {
        // Receiving and answering fail only when the caller has been interrupted or killed.
        let Ok(call) = seccomp::receive(&self.listener) else {
            self.total += 1;
            return self.too_many();
        };
        if is_foreign(&call) {
            self.count(RefusedCall::Foreign);
            return Some(Violation::ForeignCall);
        }
        if self.launch_call == Some(call.number) {
            self.launch_call = None;
            let _ = call.let_through(&self.listener);
            return None;
        }
        self.count(RefusedCall::Number(call.number));
        if rules.kill.contains(&call.number) {
            return Some(Violation::Call(call.number));
        }
        let violation = self.too_many();
        if violation.is_none() {
            let errno = if rules.refuse.contains(&call.number) { libc::EPERM } else { libc::ENOSYS };
            let _ = call.refuse(&self.listener, errno);
        }
        violation
    }

    /// What was refused since the last call. After a run, a session's count towards its limit starts from nothing.
    pub fn take_counts(&mut self, ends_run: bool) -> Vec<(RefusedCall, u32)> {
        self.total = if ends_run { 0 } else { self.total.saturating_sub(FORGIVEN_PER_READING) };
        std::mem::take(&mut self.counts)
    }

    fn too_many(&self) -> Option<Violation> {
        if self.total > MOST_REFUSALS { Some(Violation::TooManyRefusals) } else { None }
    }

    fn count(&mut self, mut call: RefusedCall) {
        self.total += 1;
        if self.counts.len() >= MOST_LISTED && self.counts.iter().all(|(listed, _)| *listed != call) {
            call = RefusedCall::Others;
        }
        match self.counts.iter_mut().find(|(listed, _)| *listed == call) {
            Some((_, count)) => *count += 1,
            None => self.counts.push((call, 1)),
        }
    }
}

fn is_foreign(call: &Notification) -> bool {
    call.arch != NATIVE_ARCH || (cfg!(target_arch = "x86_64") && X32_CALLS.contains(&call.number))
}
