//! The list of services. It has no behaviour, and no service holds it: a handler takes from it only what it names.

use super::admin::Admin;
use super::batch_budget::BatchBudget;
use super::grants::Grants;
use super::job_queue::JobQueue;
use super::moderation::Moderator;
use super::sessions::Sessions;
use super::tools::Tools;
use super::{CurrentSnapshot, Jobs, Monitor, Refusals, Shutdown};
use crate::audit::AuditLog;
use crate::layers::{AbuseMonitor, Admitter, Idempotency, Queue, UnsentReplies};
use crate::runner::Runner;
use crate::store::Node;
use crate::usage::Tally;
use std::sync::Arc;

pub struct Services {
    pub snapshot: Arc<CurrentSnapshot>,
    pub shutdown: Arc<Shutdown>,
    pub runner: Arc<Runner>,
    pub node: Arc<Node>,
    pub audit: Arc<AuditLog>,
    pub abuse: Arc<AbuseMonitor>,
    pub admin: Arc<Admin>,
    pub admitter: Arc<Admitter>,
    pub idempotency: Arc<Idempotency>,
    pub queue: Arc<Queue>,
    pub unsent: Arc<UnsentReplies>,
    pub batch_budget: Arc<BatchBudget>,
    pub grants: Arc<Grants>,
    pub job_queue: Arc<JobQueue>,
    pub jobs: Arc<Jobs>,
    pub moderator: Arc<Moderator>,
    pub monitor: Arc<Monitor>,
    pub refusals: Arc<Refusals>,
    pub sessions: Arc<Sessions>,
    pub tally: Arc<Tally>,
    pub tools: Arc<Tools>,
}
