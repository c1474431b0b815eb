//! Gives a job the network that it asks for, if its tenant may have it.

use crate::egress::{Proxy, Rules, SystemResolver};
use crate::job::{Code, Destination, Job, MIB, Problem};
use crate::layers::Caller;
use crate::runner::{EgressProxy, Runner};
use std::sync::Arc;

/// The most destinations that a job may list. The proxy compares each request with all of them.
const MOST_ALLOWED: usize = 1024;

/// Checks the job's destinations against its tenant's list. `None` for a job that asks for no network.
pub fn egress_proxy(
    runner: &Runner,
    caller: &Caller,
    job: &Job,
) -> Result<Option<Arc<dyn EgressProxy>>, Problem> {
    let listed = &caller.tenant.egress;
    if job.network.len() > MOST_ALLOWED {
        return Err(Problem::invalid("network.allow", format!("give at most {MOST_ALLOWED} destinations")));
    }
    if let Some(beyond) = job.network.iter().find(|asked| !listed.iter().any(|own| own.covers(asked))) {
        let listed: Vec<_> = listed.iter().map(ToString::to_string).collect();
        let detail = format!("network.allow: {beyond} is not within this tenant's egress list, {listed:?}");
        return Err(Problem::new(Code::Forbidden, detail));
    }
    if job.network.is_empty() {
        return Ok(None);
    }
    let rules = egress_rules(runner, caller, job.network.clone())?;
    Ok(Some(Arc::new(Proxy::new(rules, caller.tenant.name()))))
}

/// `allowed` must be within the tenant's list.
pub fn egress_rules(runner: &Runner, caller: &Caller, allowed: Vec<Destination>) -> Result<Rules, Problem> {
    let settings = runner.settings();
    let own =
        settings.gateway.as_ref().ok_or_else(|| Problem::fault("the daemon's listeners are unknown"))?;
    Ok(Rules {
        allowed,
        listed: caller.tenant.egress.clone(),
        own: own.addresses.clone(),
        max_bytes: caller.config.egress.max_mb.saturating_mul(MIB),
        resolver: Arc::new(SystemResolver::new(caller.tenant.name())),
    })
}
