//! A call of a declared tool: may the caller, are the arguments right, do it, and is the result right.

mod answer;
mod code;
mod files;
mod injection;
mod outside;

pub use answer::Answer;

use super::app::{App, Live};
use super::cpu_pool;
use super::events::Follower;
use crate::job::{Code, Problem, Status, check_user};
use crate::layers::{Caller, Outcome, Submission, ToolTerms};
use crate::tools::{BuiltIn, Call, Effects, Failure, Kind, Tool};
use axum::http::HeaderMap;
use injection::injects;
use serde_json::Value;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Either a refusal, which is for the platform, or a failure, which is for the model.
enum Stop {
    Refused(Problem),
    Failed(Box<Failure>),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure.into())
    }
}

impl From<Problem> for Stop {
    /// What other arguments would cure is the model's to hear.
    fn from(problem: Problem) -> Self {
        let kind = match problem.code {
            Code::Invalid => Kind::InvalidArguments,
            Code::NotFound => Kind::NotFound,
            Code::TooLarge => Kind::TooLarge,
            _ => return Self::Refused(problem),
        };
        Failure::new(kind, problem.detail).into()
    }
}

/// One call that has passed its checks.
struct Calling {
    app: Arc<App>,
    live: Arc<Live>,
    caller: Caller,
    tool: Arc<Tool>,
    arguments: Value,
    key: Option<String>,
    follower: Follower,
    headers: Mutex<HeaderMap>,
}

/// What a route needs of a call beside its answer.
pub struct Called {
    pub answer: Answer,
    pub headers: HeaderMap,
    /// In place of the configured time.
    pub replay: Option<Duration>,
}

impl App {
    /// By role, or by a grant.
    pub async fn tools_of(&self, caller: &Caller) -> Result<Vec<Arc<Tool>>, Problem> {
        let live = self.live();
        let grants = if live.tools.all().all(|tool| by_role(caller, tool)) {
            Vec::new()
        } else {
            self.grants_in_force(caller).await?
        };
        Ok(live
            .tools
            .all()
            .filter(|tool| by_role(caller, tool) || grants.iter().any(|grant| grant.tool == tool.name))
            .cloned()
            .collect())
    }

    /// `key` is a digest of the request's idempotency key.
    pub async fn call_tool(
        self: &Arc<Self>,
        caller: Caller,
        call: Call,
        key: Option<String>,
        follower: Follower,
    ) -> Result<Called, Problem> {
        check_user(call.user.as_deref())?;
        let (live, caller) = (self.live(), Caller { user: call.user, ..caller });
        let (tool, is_guarded) = (live.tools.get(&call.name)?, caller.tenant.guard_tools);
        let tenant = caller.tenant.clone();
        if !by_role(&caller, &tool) {
            self.use_grant(&caller, &tool).await?;
        }
        self.stack.watch(
            &caller,
            (&tool.name, &call.arguments),
            injects(&live, tenant.name(), &tool, &call.arguments).await?,
        )?;
        let (mut headers, mut replay) =
            (HeaderMap::new(), tool.definition.replay.as_ref().map(|replay| replay.get_ref().0));
        let outcome = match tool.arguments(call.arguments) {
            Err(failure) => Err(failure.into()),
            Ok(arguments) => {
                if tool.effects(Some(&arguments)) == Effects::Reads {
                    replay = Some(Duration::ZERO);
                }
                let calling = Arc::new(Calling {
                    app: self.clone(),
                    live: live.clone(),
                    caller,
                    tool: tool.clone(),
                    arguments,
                    key,
                    follower,
                    headers: Mutex::default(),
                });
                let outcome = calling.clone().perform().await;
                headers = std::mem::take(&mut calling.headers.lock().expect("no holder panics"));
                outcome
            }
        };
        let mut answer = match outcome {
            Ok(result) => Answer::from(tool.check_result(&result).map(|()| result)),
            Err(Stop::Failed(failure)) => Answer::from(Err(*failure)),
            Err(Stop::Refused(problem)) => return Err(problem),
        };
        live.tools.conceal(&mut answer.result);
        if is_guarded {
            let bytes = cpu_pool::json_bytes(&answer.result) + answer.message.as_ref().map_or(0, String::len);
            let guard = move || answer.guarded(&live.guard, &tool.name);
            answer = cpu_pool::compute(tenant.name(), bytes, guard).await?;
        }
        answer.reply =
            call.origin.map(|origin| origin.reply(answer.for_model(), answer.error_code.is_some()));
        Ok(Called { answer, headers, replay })
    }
}

fn by_role(caller: &Caller, tool: &Tool) -> bool {
    tool.entries().any(|entry| caller.may(entry))
}

impl Calling {
    async fn perform(self: Arc<Self>) -> Result<Value, Stop> {
        match (self.tool.definition.built_in, &self.tool.definition.script) {
            (_, Some(script)) => self.run_script(script).await,
            (Some(BuiltIn::RunCode), _) => self.run_code().await,
            (Some(BuiltIn::HttpRequest | BuiltIn::Graphql) | None, _) => self.call_out().await,
            (Some(which), _) => self.use_files(which).await,
        }
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.arguments[name].as_str()
    }

    /// Sends it through the layers, under the tool's category.
    async fn submit(&self, mut submission: Submission) -> Outcome {
        let rate = self.tool.definition.rate.as_ref().map(|rate| rate.get_ref().clone());
        submission.category = self.tool.category().to_owned();
        submission.tool =
            Some(ToolTerms { name: self.tool.name.clone(), cost: self.tool.definition.cost_usd, rate });
        self.follower.watch(&mut submission.control);
        let submission = Arc::new(submission);
        let outcome = self.app.submit(submission.clone()).await;
        *self.headers.lock().expect("no holder panics") = super::reply::layer_headers(&submission);
        outcome
    }
}

/// The endings that mean the same for every tool.
fn cut_short(status: Status) -> Option<Failure> {
    match status {
        Status::Cancelled => Some(Failure::new(Kind::Cancelled, "The call was cancelled.")),
        Status::Interrupted => Some(Failure::new(Kind::Interrupted, "The daemon stopped during the call.")),
        _ => None,
    }
}
