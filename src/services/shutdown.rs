//! What a graceful stop waits for, and how it ends the rest.

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[derive(Default)]
pub struct Shutdown {
    /// Work that must finish whatever its client does.
    pub tasks: TaskTracker,
    /// Ends the jobs that outlast the grace period of a stop.
    pub interrupt: CancellationToken,
}
