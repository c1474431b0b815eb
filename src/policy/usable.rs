//! Checks that a job could start under a policy.

use super::filter::{FilterMode, compile};
use super::syscalls::Arch;
use super::{Action, LAUNCH_CALLS, Policy};
use crate::document::Located;

impl Policy {
    /// Why no job could run under this policy: its filter does not compile, or it refuses a system call that the
    /// launcher needs. `None` if jobs can run.
    pub fn unusable(&self) -> Option<Located> {
        let fault = |message| Some(Located { file: self.file.clone(), line: 1, column: 1, message });
        if let Err(error) = compile(self, Arch::NATIVE, FilterMode::Notify) {
            return fault(format!("{error:#}"));
        }
        let lacking: Vec<_> =
            LAUNCH_CALLS.into_iter().filter(|call| self.action(call) != Action::Allow).collect();
        if !lacking.is_empty() {
            return fault(format!("no job can start unless these are allowed: {}", lacking.join(", ")));
        }
        None
    }

    /// Returns the policy if jobs can run under it.
    pub fn usable(self) -> Result<Self, Located> {
        match self.unusable() {
            Some(fault) => Err(fault),
            None => Ok(self),
        }
    }
}
