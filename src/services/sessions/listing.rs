//! A tenant's sessions on this daemon, oldest first and in pages.

use super::open::{OpenSession, SessionState, SessionView};
use super::service::Sessions;
use crate::job::{Problem, quoted};
use crate::layers::Caller;
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::Arc;

const USUAL_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

/// A session is listed if it matches all that is given.
#[derive(Default, JsonSchema)]
pub struct SessionFilter {
    /// `KEY=VALUE`, or `KEY` for any value. It can be given several times.
    #[schemars(default)]
    pub label: Vec<String>,
    pub user: Option<String>,
    pub name: Option<String>,
    pub state: Option<SessionState>,
    /// At most 1,000. By default 100.
    pub limit: Option<usize>,
    /// The last page's `next`.
    pub after: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct SessionPage {
    pub sessions: Vec<SessionView>,
    /// Null on the last page.
    pub next: Option<String>,
}

impl SessionFilter {
    /// From the names and values of a query.
    pub fn parse(pairs: Vec<(String, String)>) -> Result<Self, Problem> {
        let mut filter = Self::default();
        for (name, value) in pairs {
            match (name.as_str(), value.as_str()) {
                ("label", _) => filter.label.push(value),
                ("user" | "name" | "state" | "after", "") => {}
                ("user", _) => filter.user = Some(value),
                ("name", _) => filter.name = Some(value),
                ("after", _) => filter.after = Some(value),
                ("state", "running") => filter.state = Some(SessionState::Running),
                ("state", "paused") => filter.state = Some(SessionState::Paused),
                ("state", _) => return Err(Problem::invalid("state", "give `running` or `paused`")),
                ("limit", _) => match value.parse() {
                    Ok(limit @ 1..=LARGEST_PAGE) => filter.limit = Some(limit),
                    _ => {
                        return Err(Problem::invalid(
                            "limit",
                            format!("give a number from 1 to {LARGEST_PAGE}"),
                        ));
                    }
                },
                _ => {
                    let why =
                        format!("{} is unknown; use label, user, name, state, limit or after", quoted(&name));
                    return Err(Problem::invalid("query", why));
                }
            }
        }
        Ok(filter)
    }

    /// A value for `after`. Cursors sort as text, and mean the same on every daemon.
    pub fn cursor(created_at: &str, id: &str) -> String {
        format!("{created_at}_{id}")
    }

    pub fn page_size(&self) -> usize {
        self.limit.unwrap_or(USUAL_PAGE)
    }
}

impl Sessions {
    pub(super) fn open_sessions_of(&self, caller: &Caller) -> Vec<Arc<OpenSession>> {
        let all = self.all();
        let own = all.values().filter(|open| open.tenant == caller.tenant.name());
        own.filter(|open| !open.closing.is_cancelled()).cloned().collect()
    }

    pub fn list(&self, caller: &Caller, filter: &SessionFilter) -> SessionPage {
        let mut found = Vec::new();
        for open in &self.open_sessions_of(caller) {
            let is_wanted = {
                let record = &open.state().record;
                let has_label = |wanted: &String| match wanted.split_once('=') {
                    Some((key, value)) => record.labels.get(key).is_some_and(|own| own == value),
                    None => record.labels.contains_key(wanted),
                };
                filter.label.iter().all(has_label)
                    && (filter.user.is_none() || filter.user == record.user)
                    && (filter.name.is_none() || filter.name == record.name)
            };
            if is_wanted {
                found.push(self.view(open));
            }
        }
        found.retain(|view| {
            filter.state.is_none_or(|state| state == view.state)
                && filter.after.as_ref().is_none_or(|after| cursor(view) > *after)
        });
        found.sort_by_cached_key(cursor);
        let has_more = found.len() > filter.page_size();
        found.truncate(filter.page_size());
        SessionPage { next: if has_more { found.last().map(cursor) } else { None }, sessions: found }
    }
}

fn cursor(view: &SessionView) -> String {
    SessionFilter::cursor(&view.created_at, &view.id)
}
