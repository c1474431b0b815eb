//! Finds the sandbox that a request's path names.

use crate::http::RouterState;
use crate::http::body::Named;
use crate::job::{Code, Problem, quoted};
use crate::layers::Caller;
use crate::services::sessions::{OpenSession, SandboxView, SessionChange, Sessions};
use axum::extract::{FromRef, FromRequestParts};
use axum::http::request::Parts;
use std::sync::Arc;

pub struct Found {
    pub sessions: Arc<Sessions>,
    pub caller: Caller,
    pub open: Arc<OpenSession>,
    /// As it was when the request came.
    pub view: SandboxView,
}

impl FromRequestParts<RouterState> for Found {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &RouterState) -> Result<Self, Problem> {
        let Named(id) = Named::<String>::from_request_parts(parts, state).await?;
        let caller: Caller =
            parts.extensions.remove().ok_or_else(|| Problem::fault("the request has no caller"))?;
        let sessions = Arc::<Sessions>::from_ref(state);
        let open = sessions.find(&caller, &id, parts.uri.path()).await?;
        let Some(view) = sessions.sandbox_view(&open) else {
            let detail =
                format!("{} is a session that was not made as a sandbox; use /v1/sessions", quoted(&id));
            return Err(Problem::new(Code::NotFound, detail));
        };
        Ok(Self { sessions, caller, open, view })
    }
}

impl Found {
    pub fn check_running(&self) -> Result<(), Problem> {
        if self.view.is_paused() {
            return Err(Problem::new(Code::Conflict, "the sandbox is paused; connect to it to resume it"));
        }
        Ok(())
    }

    pub async fn change(&self, change: SessionChange) -> Result<(), Problem> {
        self.sessions.change(&self.caller, &self.open, change).await
    }
}
