//! Lets a handler name the services that it uses, as in `State(jobs): State<Arc<Jobs>>`.

use crate::layers::{AbuseMonitor, Admitter, Queue, UnsentReplies};
use crate::runner::Runner;
use crate::services::admin::Admin;
use crate::services::batch_budget::BatchBudget;
use crate::services::grants::Grants;
use crate::services::job_queue::JobQueue;
use crate::services::moderation::Moderator;
use crate::services::sessions::Sessions;
use crate::services::tools::Tools;
use crate::services::{CurrentSnapshot, Jobs, Monitor, Refusals, Services, Shutdown};
use crate::store::Node;
use crate::usage::Tally;
use axum::extract::FromRef;
use std::sync::Arc;

#[derive(Clone)]
pub struct RouterState(pub(super) Arc<Services>);

macro_rules! offer_to_handlers {
    ($($field:ident: $service:ty,)*) => {
        $(impl FromRef<RouterState> for Arc<$service> {
            fn from_ref(state: &RouterState) -> Self {
                state.0.$field.clone()
            }
        })*
    };
}

offer_to_handlers! {
    abuse: AbuseMonitor,
    admin: Admin,
    admitter: Admitter,
    batch_budget: BatchBudget,
    grants: Grants,
    job_queue: JobQueue,
    jobs: Jobs,
    moderator: Moderator,
    monitor: Monitor,
    node: Node,
    queue: Queue,
    refusals: Refusals,
    runner: Runner,
    sessions: Sessions,
    shutdown: Shutdown,
    snapshot: CurrentSnapshot,
    tally: Tally,
    tools: Tools,
    unsent: UnsentReplies,
}
