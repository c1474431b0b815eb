//! What a configuration must satisfy beyond its types. Each error gives the line and the fix.

use super::guard::MODERATOR;
use super::rate::ROUTE_CATEGORIES;
use super::tuning::Idempotency;
use super::{Config, Listener};
use crate::document::{Document, Located, closest};
use crate::environment::check_name;
use crate::job::Limits;
use crate::runtime::Runtimes;
use std::collections::{BTreeMap, BTreeSet};
use toml::Spanned;

impl Config {
    pub(super) fn check(&self) -> Result<(), Located> {
        if let Some(ceilings) = &self.ceilings {
            self.ceilings().check(&Limits::GREATEST).map_err(|problem| self.at(ceilings, problem))?;
        }
        for name in self.idempotency.operations.keys() {
            if !Idempotency::OPERATIONS.contains(&name.get_ref().as_str()) {
                let known = Idempotency::OPERATIONS.join(", ");
                return Err(self.at(name, format!("no operation has this name; use {known}")));
            }
        }
        for rule in &self.rate {
            rule.get_ref().check().map_err(|why| self.at(rule, why))?;
        }
        for listener in &self.listeners {
            self.check_listener(listener)?;
        }
        if let Some(moderation) = &self.guard.moderation
            && !self.upstream.contains_key(MODERATOR)
        {
            let message = "moderation needs a server; add [upstream.moderation] with its `url`";
            return Err(self.at(moderation, message));
        }
        self.check_scraper_keys()?;
        self.check_volumes()?;
        self.check_tenants()
    }

    fn check_scraper_keys(&self) -> Result<(), Located> {
        for hash in self.metrics.iter().flat_map(|metrics| &metrics.key_sha256) {
            if let Some(tenant) =
                self.tenants.iter().find(|tenant| tenant.keys().any(|key| key.sha256 == *hash))
            {
                let name = tenant.name();
                let message =
                    format!("tenant {name:?} has this key too; run `cordon key new` for the scraper");
                return Err(self.at(hash, message));
            }
        }
        Ok(())
    }

    fn check_volumes(&self) -> Result<(), Located> {
        for (index, volume) in self.volumes.iter().enumerate() {
            check_name(volume.name()).map_err(|why| self.at(&volume.name, why))?;
            if self.volumes[..index].iter().any(|other| other.name() == volume.name()) {
                return Err(self.at(&volume.name, "another volume has this name; give each its own"));
            }
            if volume.tenants.is_none() && !self.has_default_admin() {
                return Err(
                    self.at(&volume.name, "say who may mount this volume, as in `tenants = [\"acme\"]`")
                );
            }
            if let Some(name) = volume.tenants.iter().flatten().find(|name| !self.has_tenant(name.get_ref()))
            {
                return Err(self.at(name, "no [[tenant]] has this name"));
            }
        }
        Ok(())
    }

    fn check_listener(&self, Listener { listen, tenant, hosts, origins }: &Listener) -> Result<(), Located> {
        let refuse = |message: String| Err(self.at(tenant, message));
        let is_host = |text: &str| !text.is_empty() && !text.contains(['/', '*', '@', ' ']);
        let is_origin =
            |text: &str| text.split_once("://").is_some_and(|(_, host)| is_host(host.trim_end_matches('/')));
        if !self.has_tenant(tenant.get_ref()) {
            return refuse("no [[tenant]] has this name".into());
        }
        if !listen.rsplit_once(':').is_some_and(|(host, port)| is_host(host) && port.parse::<u16>().is_ok()) {
            return refuse(format!("listen: {listen:?} is no address; write it like \"127.0.0.1:8080\""));
        }
        if let Some(host) = hosts.iter().find(|host| !is_host(host.trim())) {
            return refuse(format!("hosts: {host:?} is no host name; write it like \"sandbox.internal\""));
        }
        match origins.iter().find(|origin| !is_origin(origin.trim())) {
            Some(origin) => {
                refuse(format!("origins: {origin:?} is no origin; write it like \"https://app.example\""))
            }
            None => Ok(()),
        }
    }

    /// Checks that the policies and languages in each tenant's and plan's lists exist. A language need not be
    /// installed.
    pub fn check_names(&self, policies: &[&str], runtimes: &Runtimes) -> Result<(), Located> {
        let check_policy = |document: &Document, name: &Spanned<String>| {
            if policies.iter().any(|known| known.eq_ignore_ascii_case(name.get_ref())) {
                return Ok(());
            }
            Err(document
                .at(name, format!("no policy is named {:?}; use {}", name.get_ref(), policies.join(", "))))
        };
        if let Some(name) = &self.workspace.policy {
            check_policy(&self.document, name)?;
        }
        for (document, settings) in self.written_settings() {
            for name in settings.policies.iter().flatten() {
                check_policy(document, name)?;
            }
            if let Some(name) =
                settings.languages.iter().flatten().find(|name| runtimes.name_of(name.get_ref()).is_none())
            {
                let known = runtimes.all().map(|(name, _)| name).collect::<Vec<_>>().join(", ");
                return Err(
                    document.at(name, format!("no language is named {:?}; use {known}", name.get_ref()))
                );
            }
        }
        Ok(())
    }

    /// A warning for each environment that a tenant or a plan names and that does not exist. It may be about to
    /// be made.
    pub fn unknown_environments(&self, exists: impl Fn(&str) -> bool) -> Vec<Located> {
        let mut warnings = Vec::new();
        for (document, settings) in self.written_settings() {
            for name in settings.environments.iter().flatten().chain(&settings.default_environment) {
                if !exists(name.get_ref()) {
                    warnings.push(
                        document.at(name, "no environment has this name; `cordon env create` makes one"),
                    );
                }
            }
        }
        warnings
    }

    /// A warning for each `[[listener]]` that can be reached from other hosts.
    pub fn warnings(&self) -> Vec<Located> {
        let is_loopback = |address: &str| {
            address.starts_with("localhost:")
                || address.parse::<std::net::SocketAddr>().is_ok_and(|address| address.ip().is_loopback())
        };
        let mut warnings = Vec::new();
        for Listener { listen, tenant, .. } in &self.listeners {
            if !is_loopback(listen) {
                let message = format!("whoever can reach {listen} acts as this tenant, with no key");
                warnings.push(self.at(tenant, message));
            }
        }
        warnings
    }

    /// A warning for each rate whose category no request has, and which therefore limits nothing.
    /// `tools` has each tool's category, by the tool's name.
    pub fn unused_rate_categories(&self, tools: &BTreeMap<String, String>) -> Vec<Located> {
        let mut known = BTreeSet::from(ROUTE_CATEGORIES);
        known.extend(tools.values().map(String::as_str));
        let listed = known.iter().copied().collect::<Vec<_>>().join(", ");
        let mut warnings = Vec::new();
        let mut rules: Vec<_> = self.rate.iter().map(|rule| (&self.document, rule)).collect();
        for (document, settings) in self.written_settings() {
            rules.extend(settings.rate.iter().map(|rule| (document, rule)));
        }
        for (document, rule) in rules {
            let Some(category) = &rule.get_ref().category else { continue };
            if known.contains(category.as_str()) {
                continue;
            }
            // A tool's name in place of its category is as likely as a misspelling.
            let nearest = match tools.get(category) {
                Some(of_tool) => Some(of_tool.as_str()),
                None => closest(category, known.iter().copied()),
            };
            let hint = match nearest {
                Some(nearest) => format!("did you mean {nearest:?}?"),
                None => format!("use one of {listed}"),
            };
            let message =
                format!("nothing has the category {category:?}, so this rate limits nothing; {hint}");
            warnings.push(document.at(rule, message));
        }
        warnings
    }

    /// Refuses a reload that drops a protection altogether, as a file that was emptied or cut short does.
    pub fn check_can_replace(&self, old: &Self) -> anyhow::Result<()> {
        anyhow::ensure!(
            old.has_default_admin() || !self.has_default_admin(),
            "the file has no tenants, which would put one admin key in their place; if that is meant, restart"
        );
        anyhow::ensure!(
            old.tenants.is_empty() || !self.tenants.is_empty(),
            "the file and its tenant_dir have no tenants, which would refuse every key; if that is meant, restart"
        );
        anyhow::ensure!(
            old.tls.is_none() || self.tls.is_some(),
            "the file has no [tls], which would send keys in the clear; if that is meant, restart"
        );
        anyhow::ensure!(
            old.metrics.is_none() || self.metrics.is_some(),
            "the file has no [metrics], which would let every key read /metrics; if that is meant, restart"
        );
        anyhow::ensure!(
            old.is_blank() || !self.is_blank(),
            "the file is empty; to go back to the defaults, write `version = 1` in it"
        );
        Ok(())
    }

    pub fn is_blank(&self) -> bool {
        self.document.text.trim().is_empty()
    }

    /// A message that points at `value` in the configuration file.
    pub fn at<T>(&self, value: &Spanned<T>, message: impl ToString) -> Located {
        self.document.at(value, message)
    }
}
