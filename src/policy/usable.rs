//! Checks that a job could start under a policy.

use super::cubes::{self, Cube};
use super::filter::{FilterMode, compile};
use super::syscalls::Arch;
use super::{Action, LAUNCH_CALLS, Policy, RUNTIME_PATHS, Right};
use crate::document::Located;

/// What a session's agent calls, beside what any program needs to start. Each list is one call's names, on either architecture.
const AGENT_CALLS: [&[&str]; 22] = [
    &["execve"],
    &["wait4"],
    &["kill"],
    &["setsid"],
    &["prctl"],
    &["ioctl"],
    &["fcntl"],
    &["chdir"],
    &["pipe2"],
    &["dup2", "dup3"],
    &["recvmsg"],
    &["recvfrom"],
    &["sendto"],
    &["poll", "ppoll"],
    &["epoll_create1"],
    &["epoll_ctl"],
    &["epoll_wait", "epoll_pwait"],
    &["eventfd2"],
    &["signalfd4"],
    &["sigaltstack"],
    &["rt_sigprocmask"],
    &["sched_getaffinity"],
];

impl Policy {
    /// Whether a session can have an agent, which starts other processes. If not, its interpreter is its main process.
    pub fn can_run_agent(&self) -> bool {
        let allows = |call, args: [i32; 2]| {
            self.rule(call).decide(&[args[0] as u64, args[1] as u64, 0, 0, 0, 0]).0 == Action::Allow
        };
        let is_allowed = |calls: &&[&str]| {
            let mut native = Arch::NATIVE.calls().filter(|(_, call)| calls.contains(call)).peekable();
            native.peek().is_some() && native.all(|(_, call)| self.rule(call).ever_allows())
        };
        AGENT_CALLS.iter().all(is_allowed)
            && allows("clone", [libc::CLONE_CHILD_SETTID | libc::CLONE_CHILD_CLEARTID | libc::SIGCHLD, 0])
            && allows("socketpair", [libc::AF_UNIX, libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC])
            && [Right::Read, Right::Execute].into_iter().all(|right| self.paths.grants(right, RUNTIME_PATHS))
            && self.paths.grants(Right::Write, "/dev/null")
    }

    /// Why no job could run under this policy: its filter does not compile, or it refuses a system call that the
    /// launcher needs. `None` if jobs can run.
    pub fn unusable(&self) -> Option<Located> {
        let fault = |message| Some(Located { file: self.file.clone(), line: 1, column: 1, message });
        if let Err(error) = compile(self, Arch::NATIVE, FilterMode::Notify) {
            return fault(format!("{error:#}"));
        }
        let lacking: Vec<_> =
            LAUNCH_CALLS.into_iter().filter(|call| !self.allows_launch_call(call)).collect();
        if !lacking.is_empty() {
            return fault(format!("no job can start unless these are allowed: {}", lacking.join(", ")));
        }
        None
    }

    /// Whether the launcher can make `call`, one of [`LAUNCH_CALLS`]. Only `sendmsg` may have conditions: on flags
    /// that the launcher does not pass.
    fn allows_launch_call(&self, call: &str) -> bool {
        if call != "sendmsg" {
            return self.action(call) == Action::Allow;
        }
        // Any descriptor and message, with or without these two flags.
        let fixed_flags = !((libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT) as u64);
        let launchers = Cube { mask: [0, 0, fixed_flags, 0, 0, 0], value: [0; 6] };
        cubes::allowed(self.rule(call)).is_ok_and(|allowed| cubes::is_subset(&[launchers], &allowed))
    }

    /// Returns the policy if jobs can run under it.
    pub fn usable(self) -> Result<Self, Located> {
        match self.unusable() {
            Some(fault) => Err(fault),
            None => Ok(self),
        }
    }
}
