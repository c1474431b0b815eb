//! Joins this node's answers with the other nodes', and with what the store holds.

use super::local::{Answer, Kind, LocalWork, Order, Question};
use crate::job::{Code, Problem, quoted};
use crate::layers::Caller;
use crate::services::Shutdown;
use crate::services::job_queue::JobQueue;
use crate::services::overview::{PageRequest, Work};
use crate::store::{Answers, answer_other_nodes, ask_other_nodes};
use crate::usage::{Days, UsageRow, read_report};
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::Arc;
use std::time::Duration;

/// A crash loses the usage of at most this long.
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);

pub struct Admin {
    pub local: Arc<LocalWork>,
    pub job_queue: Arc<JobQueue>,
    pub shutdown: Arc<Shutdown>,
}

pub struct Page {
    pub work: Vec<Work>,
    pub next: Option<String>,
    pub unanswered: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct UsageReport {
    pub usage: Vec<UsageRow>,
    /// The ids of nodes that did not answer. Their latest usage may be missing.
    pub unanswered: Vec<String>,
}

impl Admin {
    /// Starts answering other nodes, and writing usage to the store.
    pub fn start(&self) {
        let local = self.local.clone();
        tokio::spawn(answer_other_nodes(local.node.clone(), move |question| local.clone().answer(question)));
        let local = self.local.clone();
        tokio::spawn(async move {
            loop {
                // The heartbeat logs an outage of the store, and a later flush makes up for this one.
                let _ = local.flush_usage().await;
                tokio::time::sleep(FLUSH_INTERVAL).await;
            }
        });
    }

    pub async fn list(&self, kind: Kind, page: PageRequest) -> Result<Page, Problem> {
        let question = Question::List(kind, page.clone());
        let Answers { given, unanswered } =
            ask_other_nodes(&self.local.node, question, |_: &Answer| false).await?;
        let mut work = self.local.list(kind, &page);
        for (_, answer) in given {
            if let Answer::List(more) = answer {
                work.extend(more);
            }
        }
        if kind == Kind::Job {
            work.extend(self.job_queue.overview(&page).await?);
        }
        let mut work = page.select(work);
        let mut next = None;
        if work.len() > page.limit {
            work.truncate(page.limit);
            next = work.last().map(Work::cursor);
        }
        Ok(Page { work, next, unanswered })
    }

    /// It goes on if the admin hangs up, so that nothing is ended and left out of the audit log.
    pub async fn end(self: &Arc<Self>, caller: &Caller, kind: Kind, id: String) -> Result<(), Problem> {
        let order = Order { kind, id, by: caller.tenant.name().to_owned(), origin: caller.origin.clone() };
        let admin = self.clone();
        self.shutdown
            .tasks
            .spawn(async move { admin.carry_out(order).await })
            .await
            .map_err(Problem::fault)?
    }

    async fn carry_out(&self, order: Order) -> Result<(), Problem> {
        // First, since this works while the store is down.
        if self.local.end(&order).await? {
            return Ok(());
        }
        if order.kind == Kind::Job
            && let Some(tenant) = self.job_queue.end_for_admin(&order.id).await?
        {
            self.local.record_ending(&order, &tenant);
            return Ok(());
        }
        let has_it = |answer: &Answer| !matches!(answer, Answer::NotHere);
        let Answers { given, unanswered } =
            ask_other_nodes(&self.local.node, Question::End(order.clone()), has_it).await?;
        for (_, answer) in given {
            match answer {
                Answer::Done => return Ok(()),
                Answer::Failed(problem) => return Err(problem),
                Answer::NotHere | Answer::List(_) => {}
            }
        }
        let (kind, id) = (order.kind.name(), quoted(&order.id));
        if unanswered.is_empty() {
            return Err(Problem::new(Code::NotFound, format!("no {kind} is {id}; it may have ended")));
        }
        let detail = format!(
            "the {kind} {id} was not found, but may be on a node that did not answer: {}",
            unanswered.join(", ")
        );
        Err(Problem::new(Code::Unavailable, detail).retry_after(Duration::from_secs(1)))
    }

    /// Has every node write what it has counted, and then reads the store.
    pub async fn usage(&self, tenant: Option<&str>, days: &Days) -> Result<UsageReport, Problem> {
        self.local.flush_usage().await?;
        let Answers { given, mut unanswered } =
            ask_other_nodes(&self.local.node, Question::FlushUsage, |_: &Answer| false).await?;
        for (node, answer) in given {
            if !matches!(answer, Answer::Done) {
                unanswered.push(node);
            }
        }
        let usage = read_report(&*self.local.node.store, tenant, days, self.local.keep_usage()).await?;
        Ok(UsageReport { usage, unanswered })
    }
}
