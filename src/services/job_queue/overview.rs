//! Every tenant's queued jobs, for an admin. The store knows them all, whichever node has claimed them.

use super::record::{JobRef, Stage};
use super::service::JobQueue;
use super::unstarted::Summary;
use crate::job::{Code, Problem};
use crate::layers::EndedBy;
use crate::services::overview::{PageRequest, Work, WorkState, cursor};
use crate::services::sessions::as_date;
use futures_util::{StreamExt, stream};

/// How many jobs of a page are read from the store at a time. Each can be as large as a request.
const READ_AT_ONCE: usize = 4;

impl JobQueue {
    /// Reads only the jobs that the page needs.
    pub async fn overview(&self, page: &PageRequest) -> Result<Vec<Work>, Problem> {
        let mut entries = Vec::new();
        for entry in self.node.store.queue_entries(page.tenant.as_deref()).await? {
            let created_at = as_date(entry.queued_at / 1000);
            if page.wants_cursor(&cursor(&created_at, &entry.id)) {
                entries.push((created_at, entry.id, entry.tenant));
            }
        }
        entries.sort_unstable();
        let mut described = stream::iter(entries)
            .map(|(created_at, id, tenant)| self.describe(JobRef { tenant, id }, created_at))
            .buffered(READ_AT_ONCE);
        let mut found = Vec::new();
        while found.len() < page.most_from_each_source()
            && let Some(work) = described.next().await
        {
            found.extend(work?);
        }
        Ok(found)
    }

    /// `None` if the job has ended, or has been told to.
    async fn describe(&self, job: JobRef, created_at: String) -> Result<Option<Work>, Problem> {
        let store = &*self.node.store;
        let (state, node) = match job.read(store).await?.map(|record| record.stage) {
            None => (WorkState::Queued, None),
            Some(Stage::Running { node, cancelled: false, .. }) => (WorkState::Running, Some(node)),
            Some(_) => return Ok(None),
        };
        let Some(queued) = store.queued_job(&job.tenant, &job.id).await? else { return Ok(None) };
        let Summary { language, user, .. } = Summary::of(&self.jobs.runner, &queued.payload);
        let JobRef { tenant, id } = job;
        let language = Some(language);
        Ok(Some(Work { id, tenant, user, state, language, node, created_at, tool: None, session: None }))
    }

    /// Cancels the queued job with this id, whoever's it is. Gives its tenant, or `None` if there is none to end.
    pub async fn end_for_admin(&self, id: &str) -> Result<Option<String>, Problem> {
        let entries = self.node.store.queue_entries(None).await?;
        let Some(entry) = entries.into_iter().find(|entry| entry.id == id) else { return Ok(None) };
        let job = JobRef { tenant: entry.tenant, id: entry.id };
        match self.cancel_because(&job, Some(EndedBy::Admin)).await {
            Ok(true) => Ok(Some(job.tenant)),
            Ok(false) | Err(Problem { code: Code::NotFound, .. }) => Ok(None),
            Err(problem) => Err(problem),
        }
    }
}
