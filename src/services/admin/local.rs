//! The questions that nodes put to each other for an admin, and this node's answers.

use crate::audit::{AuditLog, Event};
use crate::job::Problem;
use crate::layers::{EndedBy, Origin};
use crate::services::CurrentSnapshot;
use crate::services::active_jobs::ActiveJobs;
use crate::services::overview::{PageRequest, Work, WorkState};
use crate::services::sessions::{Sessions, as_date};
use crate::store::Node;
use crate::usage::UsageWriter;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Job,
    Session,
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Job => "job",
            Self::Session => "session",
        }
    }
}

/// An admin's order to end a job or a session.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Order {
    pub kind: Kind,
    pub id: String,
    /// The name of the admin's tenant.
    pub by: String,
    pub origin: Origin,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Question {
    List(Kind, PageRequest),
    End(Order),
    FlushUsage,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Answer {
    List(Vec<Work>),
    Done,
    NotHere,
    Failed(Problem),
}

/// This node's own work, but for jobs from the store's queues.
pub struct LocalWork {
    pub node: Arc<Node>,
    pub audit: Arc<AuditLog>,
    pub snapshot: Arc<CurrentSnapshot>,
    pub active: Arc<ActiveJobs>,
    pub sessions: Arc<Sessions>,
    pub usage: UsageWriter,
}

impl LocalWork {
    pub(super) async fn answer(self: Arc<Self>, question: Question) -> Answer {
        let done = match question {
            Question::List(kind, page) => return Answer::List(self.list(kind, &page)),
            Question::End(order) => self.end(&order).await,
            Question::FlushUsage => self.flush_usage().await.map(|()| true),
        };
        match done {
            Ok(true) => Answer::Done,
            Ok(false) => Answer::NotHere,
            Err(problem) => Answer::Failed(problem),
        }
    }

    pub(super) fn list(&self, kind: Kind, page: &PageRequest) -> Vec<Work> {
        if kind == Kind::Session {
            return self.sessions.overview(page);
        }
        let mut found = Vec::new();
        for job in self.active.matching(|job| !job.is_stored && page.wants_tenant(&job.tenant)) {
            found.push(Work {
                id: job.id.clone(),
                tenant: job.tenant.clone(),
                user: job.user.clone(),
                state: if job.progress.has_started() { WorkState::Running } else { WorkState::Waiting },
                language: job.language.clone(),
                node: Some(self.node.id.clone()),
                created_at: as_date(job.created_at),
                tool: job.tool.clone(),
                session: job.session.clone(),
            });
        }
        page.select(found)
    }

    /// Gives false if this node has nothing with that id.
    pub(super) async fn end(&self, order: &Order) -> Result<bool, Problem> {
        let tenant = match order.kind {
            Kind::Job => self.end_job(&order.id),
            Kind::Session => self.sessions.end_for_admin(&order.id).await?,
        };
        if let Some(tenant) = &tenant {
            self.record_ending(order, tenant);
        }
        Ok(tenant.is_some())
    }

    /// Gives the job's tenant.
    fn end_job(&self, id: &str) -> Option<String> {
        let job = self.active.matching(|job| !job.is_stored && job.id == id).pop()?;
        if job.end(EndedBy::Admin) { Some(job.tenant.clone()) } else { None }
    }

    pub(super) fn record_ending(&self, order: &Order, tenant: &str) {
        self.audit.record(&Event::AdminEnded {
            kind: order.kind.name(),
            id: &order.id,
            tenant,
            by: &order.by,
            key: order.origin.key.as_deref(),
            peer: order.origin.peer.as_deref(),
        });
    }

    pub(super) fn keep_usage(&self) -> Duration {
        self.snapshot.get().config.usage.keep.0
    }

    pub async fn flush_usage(&self) -> Result<(), Problem> {
        self.usage.flush(self.keep_usage()).await
    }
}
