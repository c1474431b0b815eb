//! Errors in the form that can be sent to another process.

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
