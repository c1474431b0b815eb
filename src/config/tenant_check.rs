//! What tenants, their plans and their API keys must satisfy, and the warnings about them.

use super::api_key::{ApiKey, KeyHash};
use super::file::Config;
use super::plan::Plan;
use super::rate::Scope;
use super::tenant::{Tenant, check_label};
use crate::document::{Document, Located, did_you_mean};
use crate::job::{Limits, quoted};
use jiff::Timestamp;
use std::collections::{HashMap, HashSet};
use toml::Spanned;

/// A key that expires within 14 days gets a warning.
const SOON_SECONDS: i64 = 14 * 86_400;
/// Further warnings of the same kind are only counted.
const MOST_WARNINGS: usize = 20;

impl Config {
    /// Checks each plan and tenant, and that no two tenants share a name.
    pub(super) fn check_tenants(&self) -> Result<(), Located> {
        for (document, settings) in self.written_settings() {
            self.check_limits(document, settings)?;
        }
        let mut by_name = HashMap::new();
        for (tenant, own) in self.tenants.iter().zip(&self.own_settings) {
            self.document_of(tenant).check_version(tenant.version.as_ref())?;
            check_label(tenant.name()).map_err(|rule| self.at_tenant(tenant, &tenant.name, rule))?;
            if let Some(other) = by_name.insert(tenant.name().to_lowercase(), tenant) {
                let place = self.place_of(other, &other.name);
                let message =
                    format!("the tenant at {place} is named {:?} too; give each its own name", other.name());
                return Err(self.at_tenant(tenant, &tenant.name, message));
            }
            self.check_default_environment(tenant, own)?;
            self.check_key_names(tenant)?;
        }
        self.check_keys_differ()
    }

    fn check_limits(&self, document: &Document, settings: &Plan) -> Result<(), Located> {
        if let Some(limits) = &settings.limits {
            let ceilings = self.ceilings().with(limits.get_ref());
            ceilings.check(&Limits::GREATEST).map_err(|problem| document.at(limits, problem))?;
        }
        for rule in &settings.rate {
            rule.get_ref().check().map_err(|why| document.at(rule, why))?;
            if rule.get_ref().scope == Scope::Global {
                let message =
                    "a global rate belongs to no tenant; move it to a top-level [[rate]] of the main file";
                return Err(document.at(rule, message));
            }
        }
        Ok(())
    }

    fn check_default_environment(&self, tenant: &Tenant, own: &Plan) -> Result<(), Located> {
        let Some(default) = &tenant.default_environment else { return Ok(()) };
        if tenant.may_use_environment(default.get_ref()) {
            return Ok(());
        }
        let blamed = own.default_environment.as_ref().or(tenant.plan.as_ref()).unwrap_or(&tenant.name);
        let message = format!(
            "this tenant's `environments` does not list its default, {:?}; add it there",
            default.get_ref()
        );
        Err(self.at_tenant(tenant, blamed, message))
    }

    fn check_key_names(&self, tenant: &Tenant) -> Result<(), Located> {
        let mut seen = HashSet::new();
        for name in tenant.key_tables.iter().filter_map(|key| key.name.as_ref()) {
            check_label(name.get_ref()).map_err(|rule| self.at_tenant(tenant, name, rule))?;
            if !seen.insert(name.get_ref().to_lowercase()) {
                let message = "another key of this tenant has this name; give each its own";
                return Err(self.at_tenant(tenant, name, message));
            }
        }
        Ok(())
    }

    /// A key belongs to one tenant, and has one name and one expiry date.
    fn check_keys_differ(&self) -> Result<(), Located> {
        let mut by_hash: HashMap<KeyHash, (&Tenant, ApiKey)> = HashMap::new();
        for tenant in &self.tenants {
            for key in tenant.keys() {
                let Some((owner, first)) = by_hash.get(key.sha256.get_ref()) else {
                    by_hash.insert(*key.sha256.get_ref(), (tenant, key));
                    continue;
                };
                let is_bare = |key: &ApiKey| key.name.is_none() && key.expires.is_none();
                let is_own = owner.name() == tenant.name();
                if is_own && is_bare(first) && is_bare(&key) {
                    continue;
                }
                let place = self.place_of(owner, &first.sha256);
                let message = if is_own {
                    format!("this tenant lists this key at {place} too; keep one of the two")
                } else {
                    format!("tenant {:?} has this key too, at {place}; run `cordon key new`", owner.name())
                };
                return Err(self.at_tenant(tenant, &key.sha256, message));
            }
        }
        Ok(())
    }

    /// Checks that each entry in the `permissions` of a plan or a tenant is among those `known`.
    pub fn check_permissions(&self, known: &[&str]) -> Result<(), Located> {
        for (document, settings) in self.written_settings() {
            for entry in settings.permissions.iter().flatten() {
                let name = entry.get_ref().trim();
                if !known.iter().any(|other| other.eq_ignore_ascii_case(name)) {
                    let hint = did_you_mean(name, known.iter().copied());
                    let message = format!("{} is neither a permission nor a tool{hint}", quoted(name));
                    return Err(document.at(entry, message));
                }
            }
        }
        Ok(())
    }

    /// About files in `tenant_dir` that are not read, and keys that have expired or soon will.
    pub fn tenant_warnings(&self) -> Vec<String> {
        let mut warnings = shortened(self.unread_tenant_files.clone(), "entries of tenant_dir are not read");
        if self.tenants.is_empty()
            && let Some(folder) = &self.server.tenant_dir
        {
            warnings.push(format!("{} has no tenants, so no key works; add a NAME.toml", folder.display()));
        }
        warnings.extend(shortened(
            self.expiry_warnings(Timestamp::now()),
            "keys have expired or soon will; GET /v1/admin/tenants lists them all",
        ));
        warnings
    }

    /// The latest expiry comes first, so that keys which expired long ago do not hide one that is about to.
    fn expiry_warnings(&self, now: Timestamp) -> Vec<String> {
        let mut found = Vec::new();
        for tenant in &self.tenants {
            for key in &tenant.key_tables {
                let Some(expiry) = &key.expires else { continue };
                let end = expiry.get_ref().at;
                if end.as_second() > now.as_second() + SOON_SECONDS {
                    continue;
                }
                let state = if key.has_expired(now) { "expired" } else { "expires soon," };
                let message = format!(
                    "the key {:?} of tenant {:?} {state} at {end}; replace it with one from `cordon key new`",
                    key.name(),
                    tenant.name()
                );
                found.push((end, self.at_tenant(tenant, expiry, message).to_string()));
            }
        }
        found.sort_by_key(|(end, _)| std::cmp::Reverse(*end));
        found.into_iter().map(|(_, warning)| warning).collect()
    }

    /// `FILE:LINE:COLUMN`
    fn place_of<T>(&self, tenant: &Tenant, value: &Spanned<T>) -> String {
        let Located { file, line, column, .. } = self.at_tenant(tenant, value, "");
        format!("{file}:{line}:{column}")
    }
}

fn shortened(mut warnings: Vec<String>, about_the_rest: &str) -> Vec<String> {
    if warnings.len() > MOST_WARNINGS + 1 {
        let rest = warnings.split_off(MOST_WARNINGS).len();
        warnings.push(format!("{rest} more {about_the_rest}"));
    }
    warnings
}
