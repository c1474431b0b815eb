//! Errors in the form that can be sent to another process.

use crate::sys::job::StepFailed;
use nix::errno::Errno;
use wire::{Failure, FailureKind};

pub fn failure_of(error: anyhow::Error) -> Failure {
    let mut failure = Failure::from_error(error.as_ref());
    // The wire crate knows `io::Error`, but not nix's own type.
    if let Some(errno) = error.root_cause().downcast_ref::<Errno>()
        && failure.kind == FailureKind::Fault
    {
        failure.kind = Failure::from_error(&std::io::Error::from(*errno)).kind;
    }
    failure
}

impl From<StepFailed> for anyhow::Error {
    fn from(StepFailed { step, errno }: StepFailed) -> Self {
        Self::from(std::io::Error::from_raw_os_error(errno)).context(format!("cannot {step}"))
    }
}
