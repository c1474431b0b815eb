//! Routes that only report.

use crate::gateway::app::App;
use crate::gateway::body::Options;
use crate::gateway::languages::Language;
use crate::job::{Code, Problem, name_of};
use crate::layers::{self, Caller};
use crate::store::Condition;
use crate::supervisor::protocol::PoolStatus;
use axum::extract::State;
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub const METRICS_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn healthy() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

/// Anyone may ask, so a cause that could name an address or a path is left to the log.
pub async fn ready(State(app): State<Arc<App>>) -> Result<Json<Value>, Problem> {
    let conditions = app.node.store.conditions();
    if let Some(fault) = conditions.iter().find(|condition| condition.is_fault()) {
        return Err(Problem::new(Code::StoreDown, fault.message()).retry_after(Duration::from_secs(1)));
    }
    let ready =
        app.stack.queue.check_open().and_then(|()| app.node.health()).and_then(|()| app.audit.check());
    ready.map_err(|problem| Problem {
        detail: "the daemon takes no jobs now; its log says why".into(),
        ..problem
    })?;
    let mut reply = healthy().await;
    if !conditions.is_empty() {
        reply.0["warnings"] = conditions.iter().map(|condition| condition.message()).collect();
    }
    Ok(reply)
}

#[derive(Serialize, JsonSchema)]
pub struct RuntimeList {
    runtimes: Vec<Language>,
}

pub async fn runtimes(State(app): State<Arc<App>>) -> Result<Json<RuntimeList>, Problem> {
    // A task, so that the trials go on if this client leaves.
    let all = tokio::spawn(async move { app.live().languages.all(&app.runner).await });
    Ok(Json(RuntimeList { runtimes: all.await.map_err(Problem::fault)? }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UsageQuery {
    user: Option<String>,
}

pub async fn usage(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
    Options(UsageQuery { user }): Options<UsageQuery>,
) -> Result<Json<Value>, Problem> {
    app.node.refund_expired().await?;
    let running = app.stack.queue.running(caller.tenant.name());
    layers::usage(&*app.node.store, &Caller { user, ..caller }, running).await.map(Json)
}

pub async fn status(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
) -> Result<Json<Value>, Problem> {
    let (live, settings) = (app.live(), app.runner.settings());
    let describe = |pool: PoolStatus| {
        let warm =
            settings.runtimes.get(&pool.language).ok().and_then(|runtime| runtime.definition.warm.as_ref());
        let preloads: Vec<_> =
            warm.iter().flat_map(|warm| warm.groups(pool.preloads)).map(|group| &group.name).collect();
        json!({ "language": pool.language, "preloads": preloads, "policy": pool.policy, "ready": pool.ready, "target": pool.target })
    };
    let pools = app
        .runner
        .pools()
        .await?
        .into_iter()
        .filter(|pool| ["", caller.tenant.name()].contains(&&*pool.tenant));
    let languages = settings.runtimes.found.iter().map(|runtime| &runtime.name);
    let breakers: BTreeMap<_, _> =
        languages.map(|name| (name, app.stack.breakers.state(name, &live.config.breaker))).collect();
    let backlog = app.backlog().await;
    let mut queue = app.stack.queue.status(&live.config.queue);
    queue.waiting += backlog.unwrap_or(0);
    let mut queue = json!(queue);
    queue["backlog"] = json!(backlog);
    let conditions = app.node.store.conditions();
    let store = json!({
        "kind": if app.node.store.is_shared() { "redis" } else { "sqlite" },
        "ok": app.node.health().is_ok() && !conditions.iter().any(|condition| condition.is_fault()),
        "conditions": conditions,
    });
    Ok(Json(json!({
        "pools": pools.map(describe).collect::<Value>(),
        "version": env!("CARGO_PKG_VERSION"),
        "queue": queue,
        "sessions": app.sessions.count(caller.tenant.name()),
        "breakers": breakers,
        "store": store,
    })))
}

pub async fn metrics(State(app): State<Arc<App>>) -> impl axum::response::IntoResponse {
    let (live, metrics) = (app.live(), &app.stack.metrics);
    // While the store is down, the gauge keeps its last reading.
    if let Some(backlog) = app.backlog().await {
        metrics.backlog.set(backlog as i64);
    }
    let conditions = app.node.store.conditions();
    for condition in Condition::ALL {
        let gauge = metrics.store_conditions.get_or_create(&[("condition", name_of(&condition))]);
        gauge.set(conditions.contains(&condition).into());
    }
    let queue = app.stack.queue.status(&live.config.queue);
    metrics.waiting.set(queue.waiting as i64 + metrics.backlog.get());
    metrics.running.set(queue.running as i64);
    metrics.store_up.set(app.node.health().is_ok().into());
    for runtime in &app.runner.settings().runtimes.found {
        let state = app.stack.breakers.state(&runtime.name, &live.config.breaker);
        metrics.breakers.get_or_create(&[("runtime", runtime.name.clone())]).set(state.level());
    }
    ([("content-type", METRICS_TYPE)], metrics.text())
}
