//! The request that the running task works for.

use super::w3c::SpanContext;
use hyper::HeaderMap;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct RequestContext {
    pub request_id: String,
    /// The parent of any span that starts now. `None` while tracing is off.
    pub span: Option<SpanContext>,
}

tokio::task_local! {
    static CURRENT: Option<Arc<RequestContext>>;
}

/// `None` in work that the daemon begins itself.
pub fn current() -> Option<Arc<RequestContext>> {
    CURRENT.try_with(Option::clone).ok().flatten()
}

/// Makes `context` the current one while `work` runs.
pub fn within<F: Future>(context: Option<Arc<RequestContext>>, work: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(context, work)
}

/// Keeps the current context for `work`. A spawned task has none unless its future is wrapped in this.
pub fn carry<F: Future>(work: F) -> impl Future<Output = F::Output> {
    within(current(), work)
}

/// Lets the server that gets these headers continue the current trace, if there is one.
pub fn propagate(headers: &mut HeaderMap) {
    if let Some(context) = current()
        && let Some(span) = &context.span
    {
        span.write_to(headers);
    }
}
