//! Compiles a configuration's policies and runtimes.

use super::root::Root;
use crate::config::Config;
use crate::confinement::confinement;
use crate::host::build_image;
use crate::job::DEFAULT_POLICY;
use crate::memory_file::pack;
use crate::policy::filter::FilterMode;
use crate::policy::{Policy, PolicySet, RUNTIME_PATHS, Right, internal};
use crate::runtime::Runtimes;
use crate::settings::Settings;
use anyhow::{Result, ensure};
use privileged::host::HostSetup;
use privileged::supervisor::loading::Configuration;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;
use wire::WORK_FOLDER;
use wire::catalog::{Catalog, RootEntry};

pub struct Compiled {
    catalog: Catalog,
    image: Vec<RootEntry>,
    stop_grace: Duration,
    pub settings: Settings,
}

pub fn compile(config: &Config) -> Result<Compiled> {
    let set = PolicySet::load(config.sandbox.policy_dir.as_deref())?;
    let mut policies = BTreeMap::new();
    // If the one that is wanted is unknown, the error lists them all.
    let only = set
        .names()
        .find(|name| config.only_policy.as_ref().is_some_and(|only| only.eq_ignore_ascii_case(name)));
    for name in set.names().filter(|name| only.is_none_or(|only| [only, DEFAULT_POLICY].contains(name))) {
        let policy = set.get(name)?.usable()?;
        policies.insert(policy.name.clone(), (policy, FilterMode::Notify));
    }
    if let Some((policy, refusal)) = config.own_policy.clone() {
        policies.insert(policy.name.clone(), (policy.usable()?, refusal));
    }
    let runtimes = Runtimes::load(&config.runtime_sources())?;
    config.check_names(&set.names().collect::<Vec<_>>(), &runtimes)?;
    // Only a daemon has sessions.
    let root = Root::new(&runtimes, config.only_language.is_none())?;
    check_secrets_are_hidden(config, &root)?;

    let mut confinements = BTreeMap::new();
    for (name, (policy, refusal)) in &policies {
        confinements.insert(name.clone(), confinement(policy, *refusal, &root.runtime_paths)?);
    }
    let ceilings = config.widest_ceilings();
    let catalog = Catalog {
        policies: confinements,
        init: confinement(&internal::init()?, FilterMode::Direct, &[])?,
        top_level: root.top_level(),
        over_scratch: root.over_scratch,
        warm_commands: runtimes
            .found
            .iter()
            .filter_map(|runtime| Some((runtime.name.clone(), runtime.warm_command()?)))
            .collect(),
        ceilings: ceilings.with_agent().for_cell(),
        timeout_stretch: config.queue.timeout_stretch as u32,
    };
    let names_where = |wanted: fn(&Policy) -> bool| {
        policies.iter().filter(|(_, (policy, _))| wanted(policy)).map(|(name, _)| name.clone()).collect()
    };
    let settings = Settings {
        ceilings,
        config: config.document.clone(),
        runtimes,
        policies: names_where(|_| true),
        fork_only: names_where(Policy::forbids_opening),
        execute_work: names_where(|policy| policy.paths.grants(Right::Execute, WORK_FOLDER)),
        start_runtimes: names_where(|policy| {
            policy.paths.grants(Right::Read, RUNTIME_PATHS)
                && policy.paths.grants(Right::Execute, RUNTIME_PATHS)
        }),
        with_agent: names_where(Policy::can_run_agent),
        pool_cells: config.pool.cells.into(),
        template_memory_mb: config.pool.template_memory_mb,
        gateway: None,
        generation: 0,
        isolation: Default::default(),
        memory_mb: 0,
        most_cells: 0,
        most_pooled_cells: 0,
        package_folder: None,
    };
    Ok(Compiled { catalog, image: root.image, stop_grace: config.server.stop_grace, settings })
}

impl Compiled {
    /// Builds the image. Gives what the supervisor takes, with nothing for a gateway yet, and the settings.
    pub fn build(mut self, host: &HostSetup) -> Result<(Configuration, Settings)> {
        self.settings.describe_host(host);
        let configuration = Configuration {
            catalog: pack(&self.catalog)?,
            image: build_image(&host.realm, &self.image)?,
            settings: None,
            package_folder: None,
            stop_grace: self.stop_grace,
        };
        Ok((configuration, self.settings))
    }

    /// Keeps the policies and ceilings that jobs may need which were admitted under the old settings, and are still waiting.
    pub fn inherit_from(&mut self, old: &Settings, old_catalog: Catalog) {
        self.settings.ceilings = self.settings.ceilings.widened(old.ceilings);
        self.catalog.ceilings = self.settings.ceilings.with_agent().for_cell();
        for (name, confinement) in old_catalog.policies {
            if self.catalog.policies.contains_key(&name) {
                continue;
            }
            if confinement.refusals.forbids_openat {
                self.settings.fork_only.push(name.clone());
            }
            self.catalog.policies.insert(name, confinement);
        }
    }
}

fn check_secrets_are_hidden(config: &Config, root: &Root) -> Result<()> {
    for path in
        config.secret_paths().iter().flat_map(|path| path.canonicalize()).filter(|path| root.shows(path))
    {
        // Without spare ids, jobs have the daemon's own user.
        ensure!(
            crate::host::gateway_id().is_some() && path.metadata()?.mode() & 0o004 == 0,
            "jobs could read the secret in {}, since cells see that folder; move it",
            path.display()
        );
    }
    Ok(())
}
