//! Checks the CPU quota again as a job leaves the queue, since the jobs ahead of it may have used it up.

use super::admission::Admission;
use super::meter::CPU;
use crate::job::Problem;
use crate::store::Node;
use std::time::Duration;

/// After a shorter wait, the check at admission still stands.
const STALE_AFTER: Duration = Duration::from_millis(1);

pub async fn check(node: &Node, admission: &Admission) -> Result<(), Problem> {
    // A job that states its CPU limit has that much reserved.
    if admission.cost.cpu_ms_each_run.is_some() || admission.ledger().queued <= STALE_AFTER {
        return Ok(());
    }
    let now = node.store.now();
    for account in admission.caller.accounts() {
        let Some(limit) = (CPU.limit)(account.quota) else { continue };
        let used = node.store.counters(&[CPU.key(&account, now)]).await?;
        if used.iter().any(|used| *used > limit) {
            return Err(CPU.exceeded(&account, 1, now));
        }
    }
    Ok(())
}
