//! Sessions as tools name them: by id, or by any handle, which starts one on its first use.

use super::open::{OpenSession, gone};
use super::opening::Handle;
use super::request::{SessionChange, SessionRequest};
use super::service::Sessions;
use crate::audit::sha256;
use crate::job::{Code, Destination, NetworkChoice, Problem};
use crate::layers::Caller;
use serde_json::json;
use std::sync::Arc;
use tokio::sync::Mutex;

const ID_CHARS: usize = 32;
/// Where a client is sent, on the daemon that has its session.
const REDIRECT_PATH: &str = "/v1/tools";
/// Locks, chosen by the first byte of an id. Models make calls in parallel, and only one may start their session.
static STARTING: [Mutex<()>; 256] = [const { Mutex::const_new(()) }; 256];

/// A set of handles. The same handle in two scopes names two sessions.
#[derive(Clone, Copy, serde::Serialize)]
pub enum Scope<'a> {
    /// Those of all the tenant's conversations. Only here can a session's id serve as a handle.
    Tenant,
    /// Those that a model chose in the conversation of this name.
    Conversation(&'a str),
    /// Those of workspaces. The text says where they come from, such as a header.
    Workspace(&'static str),
}

impl Scope<'_> {
    fn id_of(self, tenant: &str, user: &Option<String>, handle: &str) -> String {
        let parts = match self {
            Self::Tenant => json!([tenant, user, handle]),
            _ => json!([tenant, user, handle, self]),
        };
        sha256(parts.to_string())[..ID_CHARS].to_owned()
    }
}

impl OpenSession {
    /// Its id can be computed from its handle, so a model outside the scope must not reach it by that id.
    fn has_private_scope(&self) -> bool {
        let handle = self.state().record.name.clone();
        handle.is_some_and(|handle| Scope::Tenant.id_of(&self.tenant, &self.user, &handle) != self.id)
    }

    pub fn network(&self) -> Vec<Destination> {
        self.state().record.network.clone()
    }
}

impl Sessions {
    /// Finds the session, or starts it if `opening` is given. The flag is true if it was started.
    ///
    /// A handle is private to its tenant and user.
    pub async fn find_or_open(
        self: &Arc<Self>,
        caller: &Caller,
        scope: Scope<'_>,
        handle: &str,
        opening: Option<SessionRequest>,
    ) -> Result<(Arc<OpenSession>, bool), Problem> {
        let is_id = matches!(scope, Scope::Tenant)
            && handle.len() == ID_CHARS
            && handle.bytes().all(|byte| byte.is_ascii_hexdigit());
        let id =
            if is_id { handle.to_owned() } else { scope.id_of(caller.tenant.name(), &caller.user, handle) };
        match self.find(caller, &id, REDIRECT_PATH).await {
            Ok(open) if is_id && open.has_private_scope() => return Err(gone(handle)),
            Ok(open) => return Ok((open, false)),
            Err(problem) if problem.code != Code::NotFound => return Err(problem),
            Err(_) => {}
        }
        let request = match opening {
            Some(request) if !is_id => SessionRequest { user: caller.user.clone(), ..request },
            _ => return Err(gone(handle)),
        };
        let _starting = STARTING[usize::from_str_radix(&id[..2], 16).unwrap_or(0)].lock().await;
        if let Ok(open) = self.find(caller, &id, REDIRECT_PATH).await {
            return Ok((open, false));
        }
        Ok((self.open(caller.clone(), request, Some(Handle { id, name: handle.to_owned() })).await?, true))
    }

    /// Ends its processes and interpreters, and keeps its files. The next run reports no loss, since this was asked for.
    /// Gives whether all of them could be kept.
    pub async fn reset(self: &Arc<Self>, caller: &Caller, open: &Arc<OpenSession>) -> Result<bool, Problem> {
        if let Some(cell) = open.cell() {
            // Not by a pause, which would give it a new deadline.
            let (sessions, open) = (self.clone(), open.clone());
            self.to_the_end(async move {
                sessions.bury_if_current(&open, &cell, Some("The session was reset")).await;
                Ok(())
            })
            .await?;
        }
        self.resume(caller, open).await?;
        let mut state = open.state();
        state.context_runs.clear();
        state.unreported_loss.take_if(|loss| loss.has_all_files);
        Ok(state.unreported_loss.is_none())
    }

    pub async fn set_network(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        allow: Vec<Destination>,
    ) -> Result<(), Problem> {
        let network = Some(NetworkChoice { allow: Some(allow) });
        self.change(caller, open, SessionChange { network, ..SessionChange::default() }).await
    }
}
