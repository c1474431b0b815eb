//! The jobs that wait or run on this daemon, so that they can be listed and ended from outside their requests.

use super::snapshot::CurrentSnapshot;
use crate::layers::{Admission, EndedBy, Progress, Submission};
use crate::runner::Control;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use tokio_util::sync::CancellationToken;

pub struct ActiveJobs {
    snapshot: Arc<CurrentSnapshot>,
    /// Not by id: a queued job that is claimed again may enter before its last claim has left.
    by_number: Mutex<HashMap<u64, Arc<ActiveJob>>>,
    entered: AtomicU64,
}

pub struct ActiveJob {
    pub id: String,
    pub tenant: String,
    pub user: Option<String>,
    /// `None` for a tool's HTTP request.
    pub language: Option<String>,
    pub tool: Option<String>,
    /// The id of the session that it runs in.
    pub session: Option<String>,
    /// Whether it was claimed from a queue in the store.
    pub is_stored: bool,
    /// In milliseconds since 1970.
    pub created_at: i64,
    pub progress: Arc<Progress>,
    cancel: CancellationToken,
}

/// The job is listed until this is dropped.
pub struct Listed {
    jobs: Arc<ActiveJobs>,
    number: u64,
}

impl ActiveJob {
    pub fn of_task(admission: &Admission, control: &Control) -> Self {
        Self {
            id: control.id.clone(),
            tenant: admission.caller.tenant.name().to_owned(),
            user: admission.caller.user.clone(),
            language: None,
            tool: admission.tool.as_ref().map(|tool| tool.name.clone()),
            session: None,
            is_stored: false,
            created_at: jiff::Timestamp::now().as_millisecond(),
            progress: admission.progress.clone(),
            cancel: control.cancel.clone(),
        }
    }

    pub fn of_submission(submission: &Submission) -> Self {
        Self {
            language: Some(submission.job.language.clone()),
            session: submission.session.clone(),
            ..Self::of_task(&submission.admission, &submission.control)
        }
    }

    pub fn of_stored(submission: &Submission) -> Self {
        Self { is_stored: true, ..Self::of_submission(submission) }
    }

    /// Gives false if something else has ended it already.
    pub fn end(&self, by: EndedBy) -> bool {
        let is_first = self.progress.note_ending(by);
        self.cancel.cancel();
        is_first
    }
}

impl ActiveJobs {
    pub fn new(snapshot: Arc<CurrentSnapshot>) -> Arc<Self> {
        Arc::new(Self { snapshot, by_number: Mutex::default(), entered: AtomicU64::new(0) })
    }

    fn by_number(&self) -> MutexGuard<'_, HashMap<u64, Arc<ActiveJob>>> {
        self.by_number.lock().expect("no holder panics")
    }

    /// Ends the job at once if its tenant has been shut out since its request arrived, as a batch's later items are.
    pub fn enter(self: &Arc<Self>, job: ActiveJob) -> Listed {
        let job = Arc::new(job);
        let number = self.entered.fetch_add(1, Ordering::Relaxed);
        self.by_number().insert(number, job.clone());
        // After the insertion, so that a reload at the same moment either finds the job or is seen here.
        if let Some(by) = self.snapshot.get().shut_out_by(&job.tenant) {
            job.end(by);
        }
        Listed { jobs: self.clone(), number }
    }

    /// Leaves out those that have been ended, and have yet to stop.
    pub fn matching(&self, is_wanted: impl Fn(&ActiveJob) -> bool) -> Vec<Arc<ActiveJob>> {
        let all = self.by_number();
        all.values().filter(|job| job.progress.ended_by().is_none() && is_wanted(job)).cloned().collect()
    }

    /// Call it after each reload.
    pub fn end_those_shut_out(&self) {
        let snapshot = self.snapshot.get();
        for job in self.matching(|_| true) {
            if let Some(by) = snapshot.shut_out_by(&job.tenant) {
                job.end(by);
            }
        }
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.jobs.by_number().remove(&self.number);
    }
}
