//! For those who open a session on a caller's behalf: the most that the caller may have.

use crate::config::tuning;
use crate::job::DEFAULT_POLICY;
use crate::layers::Caller;

const POLICY: &str = "workspace";

/// The `workspace` policy, or else one that the tenant may use.
pub fn workspace_policy(caller: &Caller) -> String {
    let Some(allowed) = &caller.tenant.policies else { return POLICY.to_owned() };
    let allowed: Vec<_> = allowed.iter().map(|name| name.get_ref().to_ascii_lowercase()).collect();
    for preferred in [POLICY, DEFAULT_POLICY] {
        if allowed.iter().any(|name| name == preferred) {
            return preferred.to_owned();
        }
    }
    allowed.into_iter().next().unwrap_or(POLICY.to_owned())
}

/// The largest disk that one session may have.
pub fn disk_ceiling_mb(caller: &Caller) -> u64 {
    caller.config.sessions.max_disk_mb.min(caller.tenant.quota.disk_mb.unwrap_or(u64::MAX))
}

/// The ceiling of `idle_ms`, and of `lifetime_ms`.
pub fn longest_idle_ms(config: &tuning::Sessions) -> u64 {
    config.max_idle.max(config.idle).as_millis() as u64
}
