//! Plans: limits that several tenants share.

use super::rate::RateRule;
use super::tenant::{Quota, Tenant};
use crate::job::{Destination, LimitChoices};
use schemars::JsonSchema;
use serde::Deserialize;
use toml::Spanned;

/// Settings for each tenant that names this plan. A tenant's own settings win, key by key.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Plan {
    /// Permissions and tools, in place of those of the tenant's role.
    #[schemars(with = "Option<Vec<String>>")]
    pub permissions: Option<Vec<Spanned<String>>>,
    /// The highest limits that a request may set, in place of `[ceilings]`.
    #[schemars(with = "Option<LimitChoices>")]
    pub limits: Option<Spanned<LimitChoices>>,
    /// The policies that jobs may use. By default, all.
    #[schemars(with = "Option<Vec<String>>")]
    pub policies: Option<Vec<Spanned<String>>>,
    /// The languages that jobs may use. By default, all.
    #[schemars(with = "Option<Vec<String>>")]
    pub languages: Option<Vec<Spanned<String>>>,
    /// The environments that jobs may use. By default, all.
    #[schemars(with = "Option<Vec<String>>")]
    pub environments: Option<Vec<Spanned<String>>>,
    /// The environment of a request that names none.
    #[schemars(with = "Option<String>")]
    pub default_environment: Option<Spanned<String>>,
    /// What jobs may ask to reach. By default, nothing.
    pub egress: Option<Vec<Destination>>,
    /// Whether tools' results are always masked and wrapped.
    pub guard_tools: Option<bool>,
    /// The quotas of each tenant. They are counted apart.
    pub quota: Quota,
    /// The quotas of each `user` that a request names.
    pub user_quota: Quota,
    /// Rate limits. A tenant's own rules replace those of the same category and scope.
    #[schemars(with = "Vec<RateRule>")]
    pub rate: Vec<Spanned<RateRule>>,
}

impl Plan {
    /// The settings of a tenant that a plan could have held.
    pub fn copied_from(tenant: &Tenant) -> Self {
        Self {
            permissions: tenant.permissions.clone(),
            limits: tenant.limits.clone(),
            policies: tenant.policies.clone(),
            languages: tenant.languages.clone(),
            environments: tenant.environments.clone(),
            default_environment: tenant.default_environment.clone(),
            egress: tenant.own_egress.clone(),
            guard_tools: tenant.own_guard_tools,
            quota: tenant.quota,
            user_quota: tenant.user_quota,
            rate: tenant.rate.clone(),
        }
    }

    /// Gives the tenant each setting that it does not have itself.
    pub fn fill_in(&self, tenant: &mut Tenant) {
        inherit(&mut tenant.permissions, &self.permissions);
        inherit(&mut tenant.policies, &self.policies);
        inherit(&mut tenant.languages, &self.languages);
        inherit(&mut tenant.environments, &self.environments);
        inherit(&mut tenant.default_environment, &self.default_environment);
        inherit(&mut tenant.limits, &self.limits);
        if let (Some(own), Some(shared)) = (&mut tenant.limits, &self.limits) {
            let merged = merge_limits(own.get_ref(), shared.get_ref());
            *own.get_mut() = merged;
        }
        tenant.egress = tenant.own_egress.as_ref().or(self.egress.as_ref()).cloned().unwrap_or_default();
        tenant.guard_tools = tenant.own_guard_tools.or(self.guard_tools).unwrap_or(false);
        tenant.quota = merge_quotas(&tenant.quota, &self.quota);
        tenant.user_quota = merge_quotas(&tenant.user_quota, &self.user_quota);

        let mut inherited = self.rate.clone();
        inherited.retain(|rule| !tenant.rate.iter().any(|own| own.get_ref().replaces(rule.get_ref())));
        tenant.rate.extend(inherited);
    }
}

fn inherit<T: Clone>(own: &mut Option<T>, shared: &Option<T>) {
    if own.is_none() {
        own.clone_from(shared);
    }
}

fn merge_limits(own: &LimitChoices, shared: &LimitChoices) -> LimitChoices {
    LimitChoices {
        timeout_ms: own.timeout_ms.or(shared.timeout_ms),
        cpu_ms: own.cpu_ms.or(shared.cpu_ms),
        memory_mb: own.memory_mb.or(shared.memory_mb),
        cpu_percent: own.cpu_percent.or(shared.cpu_percent),
        processes: own.processes.or(shared.processes),
        output_bytes: own.output_bytes.or(shared.output_bytes),
        disk_mb: own.disk_mb.or(shared.disk_mb),
        stack_mb: own.stack_mb.or(shared.stack_mb),
    }
}

fn merge_quotas(own: &Quota, shared: &Quota) -> Quota {
    Quota {
        concurrent: own.concurrent.or(shared.concurrent),
        sessions: own.sessions.or(shared.sessions),
        disk_mb: own.disk_mb.or(shared.disk_mb),
        jobs_per_day: own.jobs_per_day.or(shared.jobs_per_day),
        cpu_ms_per_day: own.cpu_ms_per_day.or(shared.cpu_ms_per_day),
        tokens_per_request: own.tokens_per_request.or(shared.tokens_per_request),
        tokens_per_day: own.tokens_per_day.or(shared.tokens_per_day),
        usd_per_month: own.usd_per_month.or(shared.usd_per_month),
    }
}
