//! Compiles a configuration's policies, runtimes, environments and volumes.

use super::environments::{self, LoadedEnvironment};
use super::host_settings::HostSettings;
use super::root::{RootPlan, own_entries};
use super::{caches, volumes};
use crate::config::Config;
use crate::confinement::{confinement, volume_rules};
use crate::disk::{DiskSettings, VolumeSource};
use crate::host::build_image;
use crate::job::DEFAULT_POLICY;
use crate::memory_file::pack;
use crate::policy::filter::FilterMode;
use crate::policy::{Policy, PolicySet, RUNTIME_PATHS, Right, internal};
use crate::runtime::Runtimes;
use crate::settings::{Environment, Settings};
use anyhow::{Result, ensure};
use privileged::host::HostSetup;
use privileged::supervisor::loading::Configuration;
use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;
use wire::WORK_FOLDER;
use wire::catalog::{Catalog, Root, RootEntry};

/// The name of the host's root folder in the catalog.
const HOST: &str = "";

pub struct Compiled {
    catalog: Catalog,
    roots: PlannedRoots,
    stop_grace: Duration,
    /// The folder of shared caches, for a daemon that has them.
    pub caches: Option<OwnedFd>,
    pub settings: Settings,
}

/// The maps are by the root's name, but for that of the volumes.
#[derive(Default)]
struct PlannedRoots {
    entries: BTreeMap<String, Vec<RootEntry>>,
    image_folders: BTreeMap<String, PathBuf>,
    volumes: BTreeMap<String, VolumeSource>,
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
    let sources = config.runtime_sources();
    let found = Runtimes::find(&sources)?;
    let runtimes = found.clone().adopt(sources.choices, sources.packages.as_deref())?;
    config.check_names(&set.names().collect::<Vec<_>>(), &runtimes)?;
    let (planned, roots, environments) = plan_roots(config, &found, &runtimes)?;

    let mut confinements = BTreeMap::new();
    for (name, (policy, refusal)) in &policies {
        let mut compiled = confinement(policy, *refusal)?;
        if !config.volumes.is_empty() {
            compiled.paths.extend(volume_rules(&policy.paths));
        }
        confinements.insert(name.clone(), compiled);
    }
    let ceilings = config.widest_ceilings();
    let catalog = Catalog {
        policies: confinements,
        init: confinement(&internal::init()?, FilterMode::Direct)?,
        roots,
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
        environments,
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
        has_shared_caches: false,
        reuse_mb: config.compile.reuse_mb.map(u64::from),
        gateway: None,
        generation: 0,
        isolation: Default::default(),
        memory_mb: 0,
        most_cells: 0,
        most_pooled_cells: 0,
        package_folder: None,
    };
    Ok(Compiled { catalog, roots: planned, stop_grace: config.server.stop_grace, caches: None, settings })
}

/// `found` is from [`Runtimes::find`], and `runtimes` are the host's.
fn plan_roots(
    config: &Config,
    found: &Runtimes,
    runtimes: &Runtimes,
) -> Result<(PlannedRoots, BTreeMap<String, Root>, Vec<Environment>)> {
    // A command that runs one job has neither sessions nor volumes. cordon's own binary, which is a session's agent,
    // also finds an image's languages.
    let is_daemon = config.only_language.is_none();
    let own = own_entries(is_daemon || config.only_build.is_some(), is_daemon && !config.volumes.is_empty())?;
    let host_settings = HostSettings::read();
    let host = RootPlan::of_host(runtimes, &own, &host_settings)?;
    let loaded = environments::load(config, found, &own, &host_settings)?;

    let over_host = loaded.iter().filter(|loaded| loaded.image_folder.is_none());
    let showing_host: Vec<_> = over_host.flat_map(|loaded| &loaded.root).chain([&host]).collect();
    for root in &showing_host {
        check_secrets_are_hidden(config, root)?;
    }
    let mut planned = PlannedRoots::default();
    if is_daemon {
        planned.volumes = volumes::resolve(config, &showing_host)?;
    }

    let (mut roots, mut environments) = (BTreeMap::new(), Vec::new());
    let mut add = |name: &str, plan: RootPlan, runtimes: &Runtimes, is_image: bool| {
        let (root, mut entries) = plan.finish(runtimes);
        if !is_image {
            entries.extend(caches::wrapper_entries(runtimes));
        }
        roots.insert(name.to_owned(), root);
        planned.entries.insert(name.to_owned(), entries);
    };
    add(HOST, host, runtimes, false);
    for LoadedEnvironment { environment, root, image_folder } in loaded {
        if let (Some(root), Ok(runtimes)) = (root, &environment.runtimes) {
            add(&environment.build, root, runtimes, image_folder.is_some());
            planned.image_folders.extend(image_folder.map(|folder| (environment.build.clone(), folder)));
        }
        environments.push(environment);
    }
    Ok((planned, roots, environments))
}

impl Compiled {
    /// Builds the images. Gives what the supervisor takes, with nothing for a gateway yet, and the settings.
    pub fn build(mut self, host: &HostSetup) -> Result<(Configuration, Settings)> {
        self.settings.describe_host(host);
        self.settings.has_shared_caches = self.caches.is_some();
        let host_image = build_image(&host.realm, &self.roots.entries[HOST], self.caches.as_ref())?;
        let mut images = BTreeMap::from([(HOST.to_owned(), host_image)]);
        for environment in &mut self.settings.environments {
            let Some(entries) = self.roots.entries.get(&environment.build) else { continue };
            // An OCI image has toolchains of its own, which the host's caches do not fit.
            let caches = if environment.manifest.image.is_some() { None } else { self.caches.as_ref() };
            match build_image(&host.realm, entries, caches) {
                Ok(image) => _ = images.insert(environment.build.clone(), image),
                Err(error) => environment.runtimes = Err(format!("{error:#}")),
            }
        }
        let configuration = Configuration {
            catalog: pack(&self.catalog)?,
            images,
            settings: None,
            disk_settings: None,
            package_folder: None,
            stop_grace: self.stop_grace,
        };
        Ok((configuration, self.settings))
    }

    pub fn disk_settings(&self, config: &Config, state_dir: PathBuf) -> DiskSettings {
        let PlannedRoots { image_folders, volumes, .. } = &self.roots;
        let max_disk_mb = config.sessions.max_disk_mb;
        let audit_key_dir = super::audit_key::folder(config, &state_dir);
        DiskSettings {
            state_dir,
            max_disk_mb,
            audit_key_dir,
            images: image_folders.clone(),
            volumes: volumes.clone(),
        }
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

fn check_secrets_are_hidden(config: &Config, root: &RootPlan) -> Result<()> {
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
