//! Reads and deletes the jobs that were queued with a note.

use super::payload;
use super::record::{Ending, JobRef, Record, Stage};
use super::service::JobQueue;
use crate::job::Problem;
use crate::store::Micros;
use hyper::body::Bytes;
use serde_json::Value;

pub enum NotedJob {
    /// The note is null unless it was asked for.
    Unfinished {
        is_running: bool,
        note: Value,
    },
    Finished {
        note: Value,
        result: Bytes,
        finished_at: Micros,
    },
}

impl JobQueue {
    /// `None` if there is no such job. Only with `needs_note` is an unfinished job's payload read.
    pub async fn noted(&self, job: &JobRef, needs_note: bool) -> Result<Option<NotedJob>, Problem> {
        let store = &self.node.store;
        let record = self.read_for_client(job).await?;
        let is_running = match &record {
            Some(Record { stage: Stage::Done { .. }, .. }) => return Ok(finished(record)),
            Some(_) => true,
            None => false,
        };
        if needs_note {
            if let Some(queued) = store.queued_job(&job.tenant, &job.id).await? {
                let note = payload::extras_in(&queued.payload)?.note;
                return Ok(note.map(|note| NotedJob::Unfinished { is_running, note }));
            }
        } else if is_running || store.position(&job.tenant, &job.id).await?.is_some() {
            return Ok(Some(NotedJob::Unfinished { is_running, note: Value::Null }));
        }
        // It may have ended between the two reads.
        Ok(finished(self.read_for_client(job).await?))
    }

    /// Removes a finished job's result and note. Any other job is left as it is.
    pub async fn forget(&self, job: &JobRef) -> Result<(), Problem> {
        while let Some(Record { stamp, stage: Stage::Done { used, .. }, .. }) =
            self.read_for_client(job).await?
        {
            // A job that is in its queue and has no record would run again.
            self.clear(job, &used).await?;
            if self.node.store.swap(&job.key(), Some(&stamp), None).await? {
                return self.remove_from_list(&job.tenant, &job.id).await;
            }
        }
        Ok(())
    }
}

fn finished(record: Option<Record>) -> Option<NotedJob> {
    let Record { stage, result, .. } = record?;
    let Stage::Done { ending: Some(Ending { note, finished_at }), .. } = stage else { return None };
    Some(NotedJob::Finished { note, result, finished_at })
}
