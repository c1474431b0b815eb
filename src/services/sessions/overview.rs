//! Every tenant's sessions on this daemon, for an admin.

use super::open::as_date;
use super::service::Sessions;
use crate::job::Problem;
use crate::layers::EndedBy;
use crate::services::overview::{PageRequest, Work, WorkState};
use std::sync::Arc;

impl Sessions {
    pub fn overview(&self, page: &PageRequest) -> Vec<Work> {
        let all: Vec<_> =
            self.all().values().filter(|open| page.wants_tenant(&open.tenant)).cloned().collect();
        let mut found = Vec::new();
        for open in all.iter().filter(|open| !open.is_closed()) {
            let record = &open.state().record;
            found.push(Work {
                id: open.id.clone(),
                tenant: open.tenant.clone(),
                user: open.user.clone(),
                state: if record.paused_at.is_some() { WorkState::Paused } else { WorkState::Running },
                language: Some(record.language.clone()),
                node: Some(self.node.id.clone()),
                created_at: as_date(record.created_at),
                tool: None,
                session: None,
            });
        }
        page.select(found)
    }

    /// Deletes the session with this id, whoever's it is. Gives its tenant, or `None` if this daemon has no such session.
    pub async fn end_for_admin(self: &Arc<Self>, id: &str) -> Result<Option<String>, Problem> {
        let found = self.all().get(id).filter(|open| !open.is_closed()).cloned();
        let Some(open) = found else { return Ok(None) };
        for run in self.jobs.active.matching(|job| job.session.as_deref() == Some(id)) {
            run.end(EndedBy::Admin);
        }
        self.close(&open, "closed").await?;
        Ok(Some(open.tenant.clone()))
    }
}
