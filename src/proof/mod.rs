//! Shows on the running kernel that a policy is enforced as its file says. Needs no privileges.

mod calls;
mod paths;
mod report;

use crate::policy::Policy;
use anyhow::Result;
use report::Proof;
use seccompiler::sock_filter;

/// Tests `filter` and the policy's paths against the policy. It forks, so call it before any thread is
/// started.
pub fn prove(policy: &Policy, filter: &[sock_filter]) -> Result<Proof> {
    let mut proof = Proof::default();
    calls::replay(policy, filter, &mut proof)?;
    paths::try_all(policy, &mut proof)?;
    Ok(proof)
}
