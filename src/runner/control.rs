//! How a caller follows a run, gives it a network, and ends it.

use super::compilation::Compilation;
use crate::job::{Network, Usage};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

/// Dropping a run's future ends it too.
#[derive(Clone, Default)]
pub struct Control {
    pub id: String,
    /// Whose templates the job may use. Without a tenant, it starts cold.
    pub tenant: Option<String>,
    pub cancel: CancellationToken,
    /// While the job's template starts, end with `ProblemCause::TemplateStarting` instead of waiting. The caller can
    /// then give up its place in the queue, and try again.
    pub gives_way: bool,
    /// For a run in a session: past `output_bytes`, drop the middle of a stream instead of stopping the run.
    pub drops_middle: bool,
    pub watcher: Option<Arc<dyn Watcher>>,
    /// For a job that has a `network`.
    pub proxy: Option<Arc<dyn EgressProxy>>,
    /// Shared by runs of one program, so that it is compiled once.
    pub compilation: Arc<Compilation>,
    /// Gets the job's seccomp listener, if its policy was compiled for learning.
    pub seccomp_listener: Option<std::sync::mpsc::Sender<wire::Fd>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stream {
    Stdout,
    Stderr,
}

/// Follows a job as it runs.
pub trait Watcher: Send + Sync {
    /// Its position in its tenant's queue, from 1. Called a few times a second.
    fn waiting(&self, _position: u64) {}

    /// A run in a session began. It has no stdin of its own.
    fn began(&self) {}

    /// Return the job's stdin to have it fed from the request, or keep it to feed it yourself.
    fn started(&self, stdin: OwnedFd) -> Option<OwnedFd>;

    /// Return false to close the stream, as a reader at the end of a pipeline does.
    fn output(&self, stream: Stream, bytes: &[u8]) -> bool;

    /// Called a few times a second.
    fn progress(&self, _so_far: Usage) {}
}

/// A job's way out of its cell.
#[async_trait::async_trait]
pub trait EgressProxy: Send + Sync {
    /// Serves a socket that listens inside the cell. Dropping this closes every connection.
    async fn serve(&self, listener: std::net::TcpListener);

    /// What has happened so far, in every attempt of a job.
    fn report(&self) -> Network;

    /// The same, after which the report starts empty: for one run of a session.
    fn take_report(&self) -> Network;
}
