//! The steps of a tool call: check the caller's permission, check the arguments, do it, check the result.

use super::answer::Answer;
use super::call::{CallError, ToolCall};
use super::conversation::Conversation;
use super::injection::has_injection;
use super::workspace::Workspaces;
use crate::config::Toolset;
use crate::job::{Problem, check_user};
use crate::layers::{AbuseMonitor, Breakers, Caller, Receipt};
use crate::services::grants::Grants;
use crate::services::job_events::Follower;
use crate::services::sessions::Sessions;
use crate::services::{CurrentSnapshot, Jobs, cpu_pool};
use crate::tools::{BuiltIn, Call, Effects, ListedTool, Tool};
use serde_json::Value;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// What a route needs of a call beside its answer.
pub struct CallReply {
    pub answer: Answer,
    /// `None` if the call did not reach the layers.
    pub receipt: Option<Receipt>,
    /// How long an idempotency key replays this answer, in place of the configured time.
    pub replay: Option<Duration>,
}

pub struct Tools {
    pub jobs: Arc<Jobs>,
    pub sessions: Arc<Sessions>,
    pub grants: Arc<Grants>,
    pub abuse: Arc<AbuseMonitor>,
    /// One for each server that tools call.
    pub upstreams: Arc<Breakers>,
    pub snapshot: Arc<CurrentSnapshot>,
    pub workspaces: Arc<Workspaces>,
}

impl Tools {
    /// The tools that the caller may use, by its role or by a grant.
    pub async fn available_to(
        &self,
        caller: &Caller,
        toolset: Toolset,
        conversation: &Conversation,
    ) -> Result<Vec<ListedTool>, Problem> {
        let snapshot = self.snapshot.get();
        if toolset == Toolset::Workspace {
            let allowed = snapshot.tools.all(toolset).filter(|tool| allowed_by_role(caller, tool)).cloned();
            return self.workspaces.list(&self.jobs.runner, caller, conversation, allowed.collect()).await;
        }
        let grants = if snapshot.tools.all(toolset).all(|tool| allowed_by_role(caller, tool)) {
            Vec::new()
        } else {
            self.grants.in_force(caller).await?
        };
        Ok(snapshot
            .tools
            .all(toolset)
            .filter(|tool| {
                allowed_by_role(caller, tool) || grants.iter().any(|grant| grant.tool == tool.name)
            })
            .map(|tool| ListedTool::as_defined(tool.clone()))
            .collect())
    }

    /// Deletes the conversation's workspace, if it has one.
    pub async fn end_conversation(
        &self,
        caller: &Caller,
        conversation: &Conversation,
    ) -> Result<(), Problem> {
        self.workspaces.delete(&self.sessions, caller, conversation).await
    }

    /// `key` is a digest of the request's idempotency key.
    pub async fn call(
        &self,
        caller: Caller,
        conversation: Conversation,
        call: Call,
        key: Option<String>,
        follower: Follower,
    ) -> Result<CallReply, Problem> {
        check_user(call.user.as_deref())?;
        let snapshot = self.snapshot.get();
        let caller = Caller { user: call.user, ..caller };
        let tool = snapshot.tools.get(call.toolset, &call.name)?;
        let is_guarded = caller.tenant.guard_tools;
        let tenant = caller.tenant.clone();
        if call.toolset == Toolset::Workspace {
            caller.require(tool.permission())?;
        } else if !allowed_by_role(&caller, &tool) {
            self.grants.use_grant(&caller, &tool).await?;
        }
        self.abuse.check(
            &caller,
            (&tool.name, &call.arguments),
            has_injection(&snapshot, tenant.name(), &tool, &call.arguments).await?,
        )?;
        let mut receipt = None;
        let mut replay = tool.definition.replay.as_ref().map(|replay| replay.get_ref().0);
        let outcome = match tool.arguments(call.arguments) {
            Err(failure) => Err(failure.into()),
            Ok(arguments) => {
                if tool.effects(Some(&arguments)) == Effects::Reads {
                    replay = Some(Duration::ZERO);
                }
                let checked = Arc::new(ToolCall {
                    jobs: self.jobs.clone(),
                    sessions: self.sessions.clone(),
                    upstreams: self.upstreams.clone(),
                    snapshot: snapshot.clone(),
                    caller,
                    conversation,
                    tool: tool.clone(),
                    arguments,
                    key,
                    follower,
                    receipt: Mutex::default(),
                });
                let outcome = self.perform(checked.clone()).await;
                receipt = checked.receipt.lock().expect("no holder panics").take();
                outcome
            }
        };
        let mut answer = match outcome {
            Ok(result) => Answer::from(tool.check_result(&result).map(|()| result)),
            Err(CallError::Failed(failure)) => Answer::from(Err(*failure)),
            Err(CallError::Refused(problem)) => return Err(problem),
        };
        if let Some(by) = receipt.as_ref().and_then(|receipt| receipt.ended_by)
            && let Some(message) = &mut answer.message
        {
            *message = format!("{message} {}", by.sentence());
        }
        answer.is_plain = call.toolset == Toolset::Workspace;
        snapshot.tools.conceal(&mut answer.result);
        if is_guarded {
            let bytes = cpu_pool::json_bytes(&answer.result) + answer.message.as_ref().map_or(0, String::len);
            let guard = move || answer.guarded(&snapshot.guard, &tool.name);
            answer = cpu_pool::compute(tenant.name(), bytes, guard).await?;
        }
        answer.reply = call
            .origin
            .map(|origin| origin.reply(answer.for_model(), &answer.pictures(), answer.error_code.is_some()));
        Ok(CallReply { answer, receipt, replay })
    }

    async fn perform(&self, call: Arc<ToolCall>) -> Result<Value, CallError> {
        match (call.tool.definition.built_in, &call.tool.definition.script) {
            (_, Some(script)) => call.run_script(script).await,
            (Some(BuiltIn::RunCode), _) => call.run_code().await,
            (Some(BuiltIn::Workspace(which)), _) => self.workspaces.perform(call, which).await,
            (Some(BuiltIn::HttpRequest | BuiltIn::Graphql) | None, _) => call.send_http().await,
            (Some(which), _) => call.use_files(which).await,
        }
    }
}

fn allowed_by_role(caller: &Caller, tool: &Tool) -> bool {
    tool.entries().any(|entry| caller.may(entry))
}
