//! Turns the changes of a stored job into events, whichever daemon runs it.

use super::record::JobRef;
use super::service::{JobProgress, JobQueue};
use crate::job::{Code, Problem};
use crate::runner::Watcher;
use crate::services::job_events::JobEvents;
use crate::store::Topic;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::sleep;

/// The shortest time between two readings of a followed job's position.
const FOLLOW_PAUSE: Duration = Duration::from_millis(250);
/// Added for each place in the queue, so that a long queue's followers do not all ask at once when it moves.
const PAUSE_PER_PLACE: Duration = Duration::from_millis(50);

/// Gives the job's events, and a future that keeps them up to date until it is dropped. That future ends only if
/// the job can no longer be followed, and then gives the reason.
pub async fn follow(
    service: Arc<JobQueue>,
    job: JobRef,
) -> Result<(Arc<JobEvents>, impl Future<Output = Problem> + Send + use<>), Problem> {
    let changes = service.node.store.changes();
    let mut record_watch = changes.watch(&job.tenant, Topic::Record(&job.key()));
    let mut queue_watch = changes.watch(&job.tenant, Topic::QueueMoved(&job.tenant));
    let mut progress: Result<_, Problem> = Ok(service.progress(&job).await?);
    let events = service.local.job_events(&job);
    Ok((events.clone(), async move {
        loop {
            let has_failed = progress.is_err();
            let place = match progress {
                Ok(JobProgress::Queued { position }) => Some(position as u32),
                _ => None,
            };
            match progress {
                Ok(JobProgress::Done(result, _unsent)) => {
                    events.end(Ok(result));
                    // The result counts as unsent until the stream ends, which drops this future.
                    return std::future::pending().await;
                }
                // A job that this daemon has claimed reports for itself.
                Ok(JobProgress::Queued { position }) if !service.local.holds(&job) => {
                    events.waiting(position)
                }
                Ok(JobProgress::Running { here: false }) => events.start_once(),
                Err(problem) if problem.code == Code::NotFound => return problem,
                _ => {}
            }
            if let Err(problem) = service.queue.check_open()
                && !service.local.holds(&job)
            {
                return problem;
            }
            let queue_moved = async {
                let Some(place) = place else { return std::future::pending().await };
                queue_watch.changed().await;
                sleep(FOLLOW_PAUSE + PAUSE_PER_PLACE * place).await;
            };
            if has_failed || service.queue.check_open().is_err() {
                sleep(FOLLOW_PAUSE).await;
            } else {
                tokio::select! {
                    () = record_watch.changed() => {}
                    () = queue_moved => {}
                    () = service.queue.closed() => {}
                }
            }
            progress = service.progress(&job).await;
        }
    }))
}
