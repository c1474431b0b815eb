//! The policies, runtimes and ceilings that the supervisor loaded itself. A client only names them.

use super::protocol::Settings;
use crate::cell::{Confinement, Host, Launch, Spec, WORK_FOLDER};
use crate::config::{Config, Tenant};
use crate::job::{Limits, quoted};
use crate::policy::{Policy, PolicySet, Right, filter::Refusal};
use crate::runtime::Runtimes;
use anyhow::{Context, Result};
use std::collections::BTreeMap;
use std::rc::Rc;

pub struct Catalog {
    pub config: Config,
    pub runtimes: Runtimes,
    pub ceilings: Limits,
    policies: BTreeMap<String, Rc<Confinement>>,
    /// The policies that new jobs may name.
    offered: Vec<String>,
}

impl Catalog {
    pub fn load(config: Config) -> Result<Self> {
        let set = PolicySet::load(config.sandbox.policy_dir.as_deref())?;
        let mut policies = BTreeMap::new();
        let named = set.names().map(|name| Ok((set.get(name)?, Refusal::Notify)));
        for (policy, refusal) in named.chain(config.own_policy.clone().map(Ok)).collect::<Result<Vec<_>>>()? {
            policies.insert(policy.name.clone(), Rc::new(Confinement::new(policy.usable()?, refusal)?));
        }
        let runtimes = Runtimes::load(&config.runtime_sources())?;
        config.check_names(&set.names().collect::<Vec<_>>(), &runtimes)?;
        let offered = policies.keys().cloned().collect();
        Ok(Self { ceilings: config.widest_ceilings(), config, runtimes, policies, offered })
    }

    /// Keeps what jobs that were admitted under `old`, and are still waiting, may need.
    pub(super) fn succeed(mut self, old: &Self) -> Self {
        self.ceilings = self.ceilings.widened(old.ceilings);
        for (name, confinement) in &old.policies {
            self.policies.entry(name.clone()).or_insert_with(|| confinement.clone());
        }
        self
    }

    pub(super) fn spec(&self, policy: &str, limits: Limits) -> Result<Spec> {
        limits.check(&self.ceilings)?;
        let confinement =
            self.policies.get(policy).with_context(|| format!("no policy is named {}", quoted(policy)))?;
        Ok(Spec {
            confinement: confinement.clone(),
            limits,
            launch: Launch::OnDemand,
            features: Default::default(),
        })
    }

    pub(super) fn has_tenant(&self, name: &str) -> bool {
        name == Tenant::sole().name() || self.config.tenants.iter().any(|tenant| tenant.name() == name)
    }

    fn policies_where(&self, wanted: impl Fn(&Policy) -> bool) -> Vec<String> {
        self.policies.iter().filter(|(_, own)| wanted(&own.policy)).map(|(name, _)| name.clone()).collect()
    }

    pub(super) fn settings(&self, host: &Host, most_cells: u64) -> Settings {
        Settings {
            ceilings: self.ceilings,
            config: self.config.document.clone(),
            runtimes: self.runtimes.clone(),
            policies: self.offered.clone(),
            fork_only: self.policies_where(Policy::forbids_opening),
            execute_work: self.policies_where(|policy| policy.paths.grants(Right::Execute, WORK_FOLDER)),
            memory_mb: host.memory_mb(),
            most_cells,
            isolation: host.isolation(),
            gateway: None,
        }
    }
}
