//! A job or a session as an admin's lists show it, and the pages of those lists.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Work {
    pub id: String,
    pub tenant: String,
    pub user: Option<String>,
    pub state: WorkState,
    /// Null for a tool's HTTP request.
    pub language: Option<String>,
    /// The id of the node that has it. Null for a job that is `queued`.
    pub node: Option<String>,
    /// When the job was accepted, or the session opened.
    pub created_at: String,
    /// The tool that a job is a call of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tool: Option<String>,
    /// The session that a job runs in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WorkState {
    /// A job in the store that has not started.
    Queued,
    /// A job whose request waits for its turn on a node.
    Waiting,
    Running,
    /// A session.
    Paused,
}

/// Which part of a list is wanted. Lists are sorted by [`cursor`].
#[derive(Clone, Serialize, Deserialize)]
pub struct PageRequest {
    pub tenant: Option<String>,
    pub after: Option<String>,
    pub limit: usize,
}

/// Cursors sort as text, oldest first, and mean the same on every node.
pub fn cursor(created_at: &str, id: &str) -> String {
    format!("{created_at}_{id}")
}

impl Work {
    pub fn cursor(&self) -> String {
        cursor(&self.created_at, &self.id)
    }
}

impl PageRequest {
    pub fn wants_tenant(&self, tenant: &str) -> bool {
        self.tenant.as_deref().is_none_or(|wanted| wanted == tenant)
    }

    pub fn wants_cursor(&self, cursor: &str) -> bool {
        self.after.as_deref().is_none_or(|after| cursor > after)
    }

    /// What one source gives towards the page: one more than its `limit`, which shows whether another follows.
    pub fn most_from_each_source(&self) -> usize {
        self.limit.saturating_add(1)
    }

    /// Sorts what one source has, and keeps its part of the page.
    pub fn select(&self, mut found: Vec<Work>) -> Vec<Work> {
        found.retain(|work| self.wants_cursor(&work.cursor()));
        found.sort_by_cached_key(Work::cursor);
        found.truncate(self.most_from_each_source());
        found
    }
}
