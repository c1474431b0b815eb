//! What Judge0 tells of itself, as it holds for the caller's tenant.

use super::bounds::MAX_BATCH;
use super::limits::SubmissionLimits;
use super::status::{DESCRIPTIONS, describe};
use super::{languages, zip};
use crate::job::Problem;
use crate::layers::Caller;
use crate::runner::Runner;
use crate::services::job_queue::{CALLBACK_TIMEOUT, CALLBACK_TRIES, JobQueue};
use axum::extract::State;
use axum::http::HeaderMap;
use axum::{Extension, Json};
use serde_json::{Value, json};
use std::sync::Arc;

/// The release whose protocol this is. The official client chooses its language ids by it.
const VERSION: &str = "1.13.1";

/// Judge0's two flavors are two servers, and the official client's default language is only in Extra CE. This is
/// both, so a header of cordon's own says which to pass for.
pub async fn about(headers: HeaderMap) -> Json<Value> {
    let is_extra =
        headers.get("x-judge0-flavor").is_some_and(|flavor| flavor.as_bytes().eq_ignore_ascii_case(b"extra"));
    let version = if is_extra { format!("{VERSION}-extra") } else { VERSION.to_owned() };
    let maintainer = concat!("cordon ", env!("CARGO_PKG_VERSION"), ", which speaks Judge0's protocol");
    Json(json!({ "version": version, "homepage": "", "source_code": "", "maintainer": maintainer }))
}

pub async fn statuses() -> Json<Vec<Value>> {
    Json((1..=DESCRIPTIONS.len()).map(describe).collect())
}

pub async fn config(
    State(runner): State<Arc<Runner>>,
    Extension(caller): Extension<Caller>,
) -> Result<Json<Value>, Problem> {
    let settings = runner.settings();
    let mut compiled = languages::offered(&settings, &caller)?;
    compiled.retain(|language| language.runtime.definition.compile.is_some());
    let compiled: Vec<_> = compiled.iter().map(|language| language.title()).collect();
    let has_egress = !caller.tenant.egress.is_empty();
    let mut config = json!({
        "maintenance_mode": false,
        "use_docs_as_homepage": false,
        "enable_wait_result": true,
        "enable_compiler_options": true,
        "allowed_languages_for_compile_options": compiled,
        "enable_command_line_arguments": true,
        "enable_submission_delete": true,
        "enable_callbacks": has_egress,
        "callbacks_max_tries": CALLBACK_TRIES,
        "callbacks_timeout": CALLBACK_TIMEOUT.as_secs_f64(),
        "enable_additional_files": true,
        "max_extract_size": zip::MAX_FILE_BYTES / 1024,
        "enable_batched_submissions": true,
        "max_submission_batch_size": MAX_BATCH,
        "max_queue_size": caller.config.queue.depth,
        "submission_cache_duration": 0.0,
        "redirect_stderr_to_stdout": false,
        "enable_network": false,
        "allow_enable_network": has_egress && settings.has_net_namespaces(),
        "enable_per_process_and_thread_time_limit": false,
        "allow_enable_per_process_and_thread_time_limit": false,
        "enable_per_process_and_thread_memory_limit": false,
        "allow_enable_per_process_and_thread_memory_limit": false,
    });
    let ceilings = SubmissionLimits::ceilings(&caller);
    for (prefix, limits) in [("", SubmissionLimits::defaults(&ceilings)), ("max_", ceilings)] {
        for (name, value) in json!(limits).as_object().into_iter().flatten() {
            config[format!("{prefix}{name}")] = value.clone();
        }
    }
    Ok(Json(config))
}

/// A worker is room for one of the tenant's jobs on this daemon. Other tenants' jobs are not shown.
pub async fn workers(
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
) -> Result<Json<Value>, Problem> {
    let tenant = caller.tenant.name();
    let available = caller.config.queue.running.min(caller.tenant.quota.concurrent.unwrap_or(u64::MAX));
    let working = job_queue.claimed(tenant) as u64;
    let size = job_queue.length_up_to_latest(tenant).await?.saturating_sub(working);
    let idle = available.saturating_sub(working);
    Ok(Json(json!([{
        "queue": VERSION, "size": size, "available": available, "idle": idle, "working": working, "paused": 0,
        "failed": 0,
    }])))
}
