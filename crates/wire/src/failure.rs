//! Why a job got no cell, or lost it.

use crate::channel::BadMessage;
use crate::text::shortened;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use std::error::Error;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FailureKind {
    /// The sandbox is broken.
    Fault,
    /// Cells, descriptors or processes have run out for now.
    Shortage,
    /// The kernel killed the job below its own memory limit.
    HostOutOfMemory,
}

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub kind: FailureKind,
    pub message: String,
}

impl Failure {
    pub fn new(kind: FailureKind, message: impl std::fmt::Display) -> Self {
        Self { kind, message: shortened(&message.to_string()) }
    }

    /// Takes its message from the error and all its causes, and its kind from the first cause that has one.
    pub fn from_error(error: &(dyn Error + 'static)) -> Self {
        let causes: Vec<_> = std::iter::successors(Some(error), |&error| error.source()).collect();
        let kind = causes.iter().find_map(|&cause| kind_of(cause)).unwrap_or(FailureKind::Fault);
        Self::new(kind, causes.iter().map(ToString::to_string).collect::<Vec<_>>().join(": "))
    }
}

fn kind_of(error: &(dyn Error + 'static)) -> Option<FailureKind> {
    if let Some(failure) = error.downcast_ref::<Failure>() {
        return Some(failure.kind);
    }
    let error = error.downcast_ref::<std::io::Error>()?;
    let lost_descriptors = BadMessage::of(error).is_some_and(|bad| bad.lost_descriptors);
    let errno = Errno::from_io_error(error);
    let ran_out = matches!(errno, Some(Errno::MFILE | Errno::NFILE | Errno::TOOMANYREFS | Errno::AGAIN));
    if lost_descriptors || ran_out { Some(FailureKind::Shortage) } else { None }
}
