//! Runs CPU-heavy work on a caller's text off the async threads, taking tenants in turn.
//!
//! Work cannot be interrupted once it has begun, and a large text takes seconds. So small texts have workers
//! of their own, and of either kind one tenant never holds every worker.

use crate::job::{Problem, host_cores};
use crate::shares::Shares;
use serde_json::Value;
use std::sync::LazyLock;

/// Work on up to this much text takes milliseconds.
const SMALL_BYTES: usize = 64 * 1024;

static SMALL_WORKERS: LazyLock<Shares> = LazyLock::new(|| {
    let cores = host_cores() as usize;
    Shares::new(cores, 2 * cores)
});

static LARGE_WORKERS: LazyLock<Shares> = LazyLock::new(|| {
    let workers = (host_cores() as usize).max(2);
    Shares::new(workers - 1, workers)
});

/// Waits for a worker, and runs `work` on it. `input_bytes` is about how much text the work reads.
///
/// If this future is dropped, work that has begun runs to its end, and keeps its worker until then.
pub async fn compute<T: Send + 'static>(
    tenant: &str,
    input_bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Problem> {
    let workers = if input_bytes <= SMALL_BYTES { &SMALL_WORKERS } else { &LARGE_WORKERS };
    let worker = workers.of(tenant).acquire(1).await;
    let task = tokio::task::spawn_blocking(move || {
        let _worker = worker;
        work()
    });
    task.await.map_err(Problem::fault)
}

/// About how long `value` is as JSON text.
pub fn json_bytes(value: &Value) -> usize {
    /// For a number, or for the punctuation around any other value.
    const EACH_VALUE: usize = 8;
    let contents = match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(json_bytes).sum(),
        Value::Object(members) => members.iter().map(|(name, member)| name.len() + json_bytes(member)).sum(),
        Value::Null | Value::Bool(_) | Value::Number(_) => 0,
    };
    EACH_VALUE + contents
}
