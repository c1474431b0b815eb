//! Finds or opens a call's workspace, and hands the call to its tool.

use super::listing::Inventory;
use super::reply::without_settings;
use super::session::Workspace;
use super::settings;
use crate::job::{Code, Problem, random_hex};
use crate::layers::Caller;
use crate::runner::Runner;
use crate::services::sessions::{OpenSession, Scope, Sessions};
use crate::services::tools::call::{CallError, ToolCall};
use crate::services::tools::conversation::Conversation;
use crate::tools::{Failure, ListedTool, Tool, ToolErrorKind, WorkspaceTool};
use serde_json::Value;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

/// The scope of the handles that are given to models.
const HANDLES: Scope = Scope::Workspace("handle");
const MOST_REMEMBERED: usize = 10_000;
const EXPIRED: &str =
    "The earlier workspace had ended, so its variables and files were lost. This one is new.";

#[derive(Default)]
pub struct Workspaces {
    inventory: Inventory,
    /// The ids of the latest ones opened. One that has to be opened again has expired, and its model is told.
    opened: Mutex<VecDeque<String>>,
}

impl Workspaces {
    pub(in crate::services::tools) async fn list(
        &self,
        runner: &Runner,
        caller: &Caller,
        conversation: &Conversation,
        tools: Vec<Arc<Tool>>,
    ) -> Result<Vec<ListedTool>, Problem> {
        self.inventory.list(runner, caller, conversation, tools).await
    }

    pub(in crate::services::tools) async fn perform(
        &self,
        call: Arc<ToolCall>,
        which: WorkspaceTool,
    ) -> Result<Value, CallError> {
        let (open, note) = self.find_or_open(&call).await?;
        let workspace = Workspace { call, open };
        let outcome = match which {
            WorkspaceTool::Python => workspace.python().await,
            WorkspaceTool::Shell => workspace.shell().await,
            WorkspaceTool::ReadFile | WorkspaceTool::WriteFile | WorkspaceTool::EditFile => {
                workspace.use_file(which).await
            }
            WorkspaceTool::Reset => workspace.reset().await,
        };
        match outcome {
            Ok(mut reply) => {
                reply.notes.extend(note);
                Ok(reply.into_result())
            }
            Err(CallError::Failed(mut failure)) => {
                failure.message = without_settings(&failure.message);
                if let Some(note) = note {
                    failure.message += &format!("\n[{note}]");
                }
                Err(CallError::Failed(failure))
            }
            Err(refusal) => {
                if note.is_some() && workspace.call.conversation.workspace().is_none() {
                    // Nobody will learn its handle.
                    workspace.call.sessions.close(&workspace.open, "deleted").await?;
                }
                Err(refusal)
            }
        }
    }

    pub(in crate::services::tools) async fn delete(
        &self,
        sessions: &Arc<Sessions>,
        caller: &Caller,
        conversation: &Conversation,
    ) -> Result<(), Problem> {
        let Some((scope, handle)) = conversation.workspace() else { return Ok(()) };
        match sessions.find_or_open(caller, scope, handle, None).await {
            Ok((open, _)) => sessions.close(&open, "deleted").await,
            Err(problem) if problem.code == Code::NotFound => Ok(()),
            Err(problem) => Err(problem),
        }
    }

    /// Also gives what the model must be told about the session, if anything.
    async fn find_or_open(&self, call: &ToolCall) -> Result<(Arc<OpenSession>, Option<String>), CallError> {
        let ToolCall { sessions, caller, conversation, .. } = call;
        // The platform may name a session that it has opened itself.
        if let Conversation::Named(id) = conversation {
            match sessions.find(caller, id, "/v1/tools").await {
                Ok(open) => return Ok((open, None)),
                Err(problem) if problem.code == Code::NotFound => {}
                Err(problem) => return Err(problem.into()),
            }
        }
        let request = Some(settings::session_request(caller));
        let given_handle = call.text("session").filter(|handle| !handle.is_empty());
        let (open, note) = match (conversation.workspace(), given_handle) {
            (Some((scope, handle)), _) => {
                let (open, is_new) = sessions.find_or_open(caller, scope, handle, request).await?;
                let has_expired = is_new && self.was_opened_before(&open.id);
                (open, if has_expired { Some(EXPIRED.to_owned()) } else { None })
            }
            (None, Some(handle)) => match sessions.find_or_open(caller, HANDLES, handle, None).await {
                Ok((open, _)) => (open, None),
                Err(problem) if problem.code == Code::NotFound => return Err(unknown_handle().into()),
                Err(problem) => return Err(problem.into()),
            },
            (None, None) => {
                let handle = format!("ws-{}", random_hex(16));
                let (open, _) = sessions.find_or_open(caller, HANDLES, &handle, request).await?;
                (
                    open,
                    Some(format!(
                        "To keep variables and files, give every later call \"session\": \"{handle}\""
                    )),
                )
            }
        };
        follow_egress(call, &open).await?;
        Ok((open, note))
    }

    /// Also remembers it.
    fn was_opened_before(&self, id: &str) -> bool {
        let mut opened = self.opened.lock().expect("no holder panics");
        if opened.iter().any(|earlier| earlier == id) {
            return true;
        }
        opened.truncate(MOST_REMEMBERED - 1);
        opened.push_front(id.to_owned());
        false
    }
}

fn unknown_handle() -> Failure {
    let message = "No workspace has that `session`. Give the handle exactly as the first answer did. If you have, the \
                   workspace has expired, and its variables and files were lost: leave `session` out to start a new one.";
    Failure::new(ToolErrorKind::NotFound, message)
}

/// A session takes no runs while it has a destination that its tenant has lost, so those are removed. Over stdio, where
/// only the configuration can give it any, it also gains new ones.
async fn follow_egress(call: &ToolCall, open: &Arc<OpenSession>) -> Result<(), Problem> {
    let ToolCall { sessions, caller, conversation, .. } = call;
    let (allowed, present) = (&caller.tenant.egress, open.network());
    let mut wanted = present.clone();
    wanted.retain(|destination| allowed.iter().any(|rule| rule.covers(destination)));
    if matches!(conversation, Conversation::Process(_)) {
        wanted.clone_from(allowed);
    }
    if wanted == present { Ok(()) } else { sessions.set_network(caller, open, wanted).await }
}
