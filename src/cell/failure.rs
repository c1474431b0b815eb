//! Why a job got no cell, or lost it, in a form that can be sent between processes.

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FailureKind {
    /// The sandbox is broken.
    Fault,
    /// Cells, descriptors or processes have run out for now. The job has not run.
    Shortage,
    /// The kernel killed the job below its own memory limit.
    HostOutOfMemory,
    /// The job can run only as a template's fork, and that template does not work.
    NoTemplate,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub kind: FailureKind,
    pub message: String,
}

impl Failure {
    pub fn new(kind: FailureKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        if let Some(failure) = error.downcast_ref::<Self>() {
            return failure.clone();
        }
        let kind = if error.chain().any(is_shortage) { FailureKind::Shortage } else { FailureKind::Fault };
        Self::new(kind, format!("{error:#}"))
    }
}

/// Whether the kernel refused for want of descriptors or processes.
fn is_shortage(error: &(dyn std::error::Error + 'static)) -> bool {
    let from_io = error.downcast_ref::<std::io::Error>().and_then(std::io::Error::raw_os_error);
    let errno = error.downcast_ref::<Errno>().copied().or(from_io.map(Errno::from_raw));
    matches!(errno, Some(Errno::EMFILE | Errno::ENFILE | Errno::ETOOMANYREFS | Errno::EAGAIN))
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}
