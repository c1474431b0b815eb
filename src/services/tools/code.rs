//! Tools that run in a cell: the caller's code, or an operator's script.

use super::call::{CallError, ToolCall, cut_short};
use super::hint;
use crate::job::{
    ChosenEnvironment, Job, JobResult, LimitChoices, NetworkChoice, Problem, RunRequest, Status, name_of,
};
use crate::layers::Submission;
use crate::runner::Control;
use crate::runtime::DEFAULT_LANGUAGE;
use crate::services::network::egress_proxy;
use crate::services::sessions::{SessionCode, SessionRequest};
use crate::tools::{Failure, Script, ToolErrorKind};
use serde_json::{Value, json};

/// What `run_code` keeps of a result.
const SHOWN: [&str; 13] = [
    "status",
    "exit_code",
    "signal",
    "message",
    "stdout",
    "stderr",
    "truncated",
    "files",
    "denied",
    "network",
    "value",
    "images",
    "state_lost",
];
const MAX_MESSAGE_CHARS: usize = 1000;

impl ToolCall {
    pub(super) async fn run_code(&self) -> Result<Value, CallError> {
        let language = self.text("language").unwrap_or_default();
        let code = self.text("code").unwrap_or_default().to_owned();
        let own_timeout = self
            .tool
            .definition
            .timeout
            .map(|timeout| (timeout.0.as_millis() as u64).min(self.caller.ceilings().timeout_ms));
        let limits = Some(LimitChoices {
            timeout_ms: self.arguments["timeout_ms"].as_u64().or(own_timeout),
            ..LimitChoices::default()
        });
        let network = if self.arguments["network"] == true {
            Some(NetworkChoice { allow: Some(self.caller.tenant.egress.clone()) })
        } else {
            None
        };
        let stdin = self.text("stdin").map(String::from);
        let user = self.caller.user.clone();
        let environment = self.text("environment").map(String::from);
        let (submission, is_new) = match self.text("session") {
            None => (
                self.jobs.prepare(
                    self.caller.clone(),
                    RunRequest {
                        language: language.into(),
                        code,
                        stdin,
                        limits,
                        user,
                        network,
                        environment,
                        ..RunRequest::default()
                    },
                )?,
                None,
            ),
            Some(handle) => {
                let language = Some(language.to_owned());
                let opening = SessionRequest {
                    language: language.clone(),
                    network,
                    environment,
                    ..SessionRequest::default()
                };
                let (open, is_new) = self
                    .sessions
                    .find_or_open(&self.caller, self.conversation.scope(), handle, Some(opening))
                    .await?;
                let run = SessionCode { code, language, stdin, limits, ..SessionCode::default() };
                (self.sessions.prepare_run(&open, self.caller.clone(), run).await?, Some(is_new))
            }
        };
        let ran = self.submit(submission).await?;
        let mut result = serde_json::to_value(&ran).map_err(Problem::fault)?;
        if let Some(members) = result.as_object_mut() {
            members.retain(|name, _| SHOWN.contains(&name.as_str()));
        }
        if let Some(is_new) = is_new {
            result["new_session"] = is_new.into();
        } else if self.jobs.runner.settings().runtimes.name_of(language) == Some(DEFAULT_LANGUAGE)
            && let Some(hint) = hint::for_dropped(self.text("code").unwrap_or_default(), &ran)
        {
            result["hint"] = hint.into();
        }
        let kind =
            if ran.status == Status::Timeout { ToolErrorKind::Timeout } else { ToolErrorKind::CodeFailed };
        let why = ran.message.unwrap_or_else(|| {
            ran.exit_code.map_or_else(
                || "The code was ended by a signal.".into(),
                |code| format!("The code exited with {code}."),
            )
        });
        match ran.status {
            Status::Ok => Ok(result),
            other => Err(cut_short(other).unwrap_or(Failure::new(kind, why)).with(result).into()),
        }
    }

    /// The code is the operator's, so the tenant's languages, policies and environments do not apply. Its egress list does.
    pub(super) async fn run_script(&self, script: &Script) -> Result<Value, CallError> {
        let timeout = LimitChoices {
            timeout_ms: Some(self.tool.timeout().as_millis() as u64),
            ..LimitChoices::default()
        };
        let limits = self
            .caller
            .config
            .job_defaults()
            .with(&timeout)
            .with(&script.limits)
            .clamped(&self.caller.ceilings());
        let plain = Job::new(&script.language, &script.code, limits);
        let policy = script.policy.clone().unwrap_or(plain.policy.clone());
        let mut job = Job {
            stdin: self.arguments.to_string().into(),
            network: script.network.clone(),
            environment: script.environment.as_deref().map(ChosenEnvironment::named),
            policy,
            ..plain
        };
        self.jobs.runner.check(&mut job).map_err(|problem| self.broken(&problem.detail))?;
        let control = Control {
            proxy: egress_proxy(&self.jobs.runner, &self.caller, &job)?,
            ..self.jobs.control(&self.caller)
        };
        let JobResult { status, stdout, exit_code, .. } =
            self.submit(Submission::new(self.caller.clone(), job, None, control)).await?;
        let printed = serde_json::from_str(&stdout).unwrap_or_else(|_| json!(stdout.trim_end_matches('\n')));
        Err(match (status, printed["error"].as_str()) {
            (Status::Ok, _) => return Ok(printed),
            (Status::Error, Some(said)) => Failure::new(
                ToolErrorKind::InvalidArguments,
                said.chars().take(MAX_MESSAGE_CHARS).collect::<String>(),
            ),
            (Status::Timeout | Status::CpuLimit, _) => {
                Failure::new(ToolErrorKind::Timeout, "The tool did not finish within its time limit.")
            }
            (Status::MemoryLimit | Status::OutputLimit, _) => {
                Failure::new(ToolErrorKind::TooLarge, "The work was too large for the tool's limits.")
            }
            _ => cut_short(status).unwrap_or_else(|| {
                self.broken(&format!(
                    "its script ended as {}, with exit code {exit_code:?}",
                    name_of(&status)
                ))
            }),
        }
        .into())
    }

    fn broken(&self, cause: &str) -> Failure {
        tracing::warn!(tool = self.tool.name, "the tool failed: {cause}");
        Failure::new(ToolErrorKind::ToolFailed, "The tool failed.")
    }
}
