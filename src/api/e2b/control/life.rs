//! The routes for one sandbox that exists.

use super::create::{keep_paused_ms, lifetime_ms};
use super::found::Found;
use super::network::NetworkRules;
use super::refusals::{memory_snapshot, unsupported};
use super::views::{Access, Detail, Metric};
use crate::api::e2b::errors::ErrorBody;
use crate::http::body::{JsonBody, Options, OrEmpty};
use crate::job::Problem;
use crate::services::sessions::{ForkRequest, SessionChange};
use axum::Json;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MOST_FORKS: usize = 100;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(expecting = "a JSON object")]
#[schemars(rename = "SandboxConnect")]
pub struct Connect {
    /// Seconds from now, by default 300. It never brings a running sandbox's deadline nearer.
    timeout: Option<u64>,
    /// Only the size that the sandbox has.
    #[serde(rename = "memoryMB")]
    memory_mb: Option<u64>,
    #[serde(rename = "cpuCount")]
    cpu_count: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(expecting = "a JSON object")]
#[schemars(rename = "SandboxTimeout")]
pub struct Timeout {
    /// Seconds from now.
    timeout: u64,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(expecting = "a JSON object")]
#[schemars(rename = "SandboxPause")]
pub struct Pause {
    /// Memory is never kept.
    memory: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "a JSON object")]
#[schemars(rename = "SandboxRetention")]
pub struct Retention {
    /// Null gives `sessions.keep_paused`.
    paused_retention_seconds: Option<u64>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(expecting = "a JSON object")]
#[schemars(rename = "SandboxFork")]
pub struct Fork {
    count: Option<usize>,
    /// Seconds from now, by default 300.
    timeout: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "ForkedSandbox")]
pub enum Forked {
    Sandbox(Access),
    Error(ErrorBody),
}

/// In seconds since 1970. Both ends are included.
#[derive(Deserialize, JsonSchema)]
pub struct Period {
    start: Option<i64>,
    end: Option<i64>,
}

pub async fn show(Found { caller, view, .. }: Found) -> Json<Detail> {
    Json(Detail::new(&caller, view))
}

pub async fn kill(Found { sessions, open, .. }: Found) -> Result<StatusCode, Problem> {
    sessions.close(&open, "closed").await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn connect(
    found: Found,
    OrEmpty(asked): OrEmpty<Connect>,
) -> Result<(StatusCode, Json<Access>), Problem> {
    let Found { sessions, caller, open, view } = &found;
    if asked.memory_mb.is_some_and(|size| size != view.limits.memory_mb)
        || asked.cpu_count.is_some_and(|cores| cores != view.limits.cores())
    {
        return Err(unsupported("resizing a sandbox", "create one with that memoryMB and cpuCount"));
    }
    let lifetime_ms = lifetime_ms(asked.timeout, caller)?;
    let deadline = jiff::Timestamp::now().as_millisecond().saturating_add_unsigned(lifetime_ms);
    sessions.resume(caller, open).await?;
    if view.is_paused() || deadline > view.ends_at {
        found.change(SessionChange { lifetime_ms: Some(lifetime_ms), ..SessionChange::default() }).await?;
    }
    let status = if view.is_paused() { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(Access::new(caller, open, &view.settings.template))))
}

pub async fn set_timeout(found: Found, JsonBody(asked): JsonBody<Timeout>) -> Result<StatusCode, Problem> {
    found.check_running()?;
    let lifetime_ms = Some(lifetime_ms(Some(asked.timeout), &found.caller)?);
    found.change(SessionChange { lifetime_ms, ..SessionChange::default() }).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn pause(found: Found, OrEmpty(asked): OrEmpty<Pause>) -> Result<StatusCode, Problem> {
    found.check_running()?;
    if asked.memory == Some(true) && !found.view.settings.is_from_older_sdk {
        return Err(memory_snapshot("memory"));
    }
    found.sessions.pause(&found.caller, &found.open).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn set_retention(
    found: Found,
    JsonBody(asked): JsonBody<Retention>,
) -> Result<StatusCode, Problem> {
    let keep_paused_ms = Some(keep_paused_ms(asked.paused_retention_seconds, &found.caller)?);
    found.change(SessionChange { keep_paused_ms, ..SessionChange::default() }).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn set_network(
    found: Found,
    JsonBody(rules): JsonBody<NetworkRules>,
) -> Result<StatusCode, Problem> {
    let network = Some(rules.within(&found.caller.tenant.egress)?);
    found.change(SessionChange { network, ..SessionChange::default() }).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Each fork succeeds or fails by itself.
pub async fn fork(
    found: Found,
    OrEmpty(asked): OrEmpty<Fork>,
) -> Result<(StatusCode, Json<Vec<Forked>>), Problem> {
    found.check_running()?;
    let Found { sessions, caller, open, view } = found;
    let count = asked.count.unwrap_or(1);
    if !(1..=MOST_FORKS).contains(&count) {
        return Err(Problem::invalid("count", format!("give a number from 1 to {MOST_FORKS}")));
    }
    let lifetime_ms = Some(lifetime_ms(asked.timeout, &caller)?);
    let mut forks = Vec::new();
    for _ in 0..count {
        let request = ForkRequest { labels: None, lifetime_ms };
        forks.push(match sessions.fork(caller.clone(), &open, request).await {
            Ok(fork) => Forked::Sandbox(Access::new(&caller, &fork, &view.settings.template)),
            Err(problem) => Forked::Error(ErrorBody { code: problem.code.status(), message: problem.detail }),
        });
    }
    Ok((StatusCode::CREATED, Json(forks)))
}

pub async fn metrics(Found { open, view, .. }: Found, Options(period): Options<Period>) -> Json<Vec<Metric>> {
    let period = period.start.unwrap_or(i64::MIN)..=period.end.unwrap_or(i64::MAX);
    let metrics = open.samples().await.into_iter().map(|sample| Metric::new(sample, &view.limits));
    Json(metrics.filter(|metric| period.contains(&metric.timestamp_unix)).collect())
}
