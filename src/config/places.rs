//! The places on the host that a configuration has the loader trust.

use super::{Config, Sandbox};
use crate::environment::Store;
use crate::runtime::Sources;
use anyhow::{Result, ensure};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

impl Config {
    /// By default beside the state folder, not in it, where the gateway could write.
    pub fn packages_dir(&self) -> Result<PathBuf> {
        let folder = self.named_packages_dir()?;
        ensure!(
            is_planted(&folder) != Some(true),
            "{} belongs to another user, in a folder where anyone can write; remove it, or set \
             [sandbox] packages_dir",
            folder.display()
        );
        Ok(folder)
    }

    /// The folder of the set in force, if there is one.
    pub fn package_set(&self) -> Option<PathBuf> {
        let folder = self.named_packages_dir().ok().filter(|folder| is_planted(folder) == Some(false))?;
        folder.join("current").canonicalize().ok()
    }

    /// `None` if there is no folder that can be trusted.
    pub fn environment_store(&self) -> Option<Store> {
        let folder = self.named_packages_dir().ok().filter(|folder| is_planted(folder) == Some(false))?;
        Some(Store::new(&folder.canonicalize().ok()?))
    }

    pub fn runtime_sources(&self) -> Sources<'_> {
        Sources {
            folder: self.sandbox.runtime_dir.as_deref(),
            choices: &self.runtime,
            packages: self.trial_set.clone().or_else(|| self.package_set()),
            only: self.only_language.as_deref(),
        }
    }

    /// The link that names the set in force, whether or not it exists.
    pub fn packages_link(&self) -> Option<PathBuf> {
        std::path::absolute(self.named_packages_dir().ok()?.join("current")).ok()
    }

    fn named_packages_dir(&self) -> Result<PathBuf> {
        let beside = |state: PathBuf| {
            PathBuf::from(format!("{}-packages", state.components().collect::<PathBuf>().display()))
        };
        self.sandbox.packages_dir.clone().map_or_else(|| self.server.state_dir().map(beside), Ok)
    }

    /// The files and folders that no job may be able to read.
    pub fn secret_paths(&self) -> Vec<PathBuf> {
        let mut paths: Vec<_> = self.secret_files().map(Path::to_owned).collect();
        // The state folder has the generated key and every tenant's results.
        paths.extend(self.server.state_dir().ok());
        let mut in_main_file = self.tenants.iter().filter(|tenant| tenant.file.is_none());
        if self.store.url_has_password() || in_main_file.any(|tenant| tenant.totp_secret.is_some()) {
            paths.extend(self.file.clone());
        }
        for tenant in self.tenants.iter().filter(|tenant| tenant.totp_secret.is_some()) {
            if let (Some(folder), Some(index)) = (&self.server.tenant_dir, tenant.file) {
                paths.push(folder.join(&self.document.included[index].0));
            }
        }
        paths
    }

    fn secret_files(&self) -> impl Iterator<Item = &Path> {
        let credentials = self.upstream.values().filter_map(|upstream| upstream.credential_file.as_deref());
        let passwords = self.store.password_file.iter().chain(&self.store.sentinel_password_file);
        let collector_headers = self.tracing.iter().filter_map(|tracing| tracing.headers_file.as_deref());
        let credentials = credentials.chain(collector_headers);
        credentials.chain(passwords.map(PathBuf::as_path)).chain(self.tls.iter().map(|tls| &*tls.key))
    }

    /// What the loader reads, runs or shows to cells.
    pub fn trusted_paths(&self) -> impl Iterator<Item = &Path> {
        let Sandbox { policy_dir, runtime_dir, packages_dir, tool_dir, allow_missing: _ } = &self.sandbox;
        let named = [
            &self.file,
            &self.server.tenant_dir,
            policy_dir,
            runtime_dir,
            packages_dir,
            tool_dir,
            &self.budget.prices,
            &self.store.ca_file,
        ];
        let runtimes = self.runtime.values().flat_map(|choice| choice.program.iter().chain(&choice.paths));
        // A program's bare name is no path.
        let runtimes = runtimes.filter(|path| path.is_absolute());
        let all = named.into_iter().flatten().chain(runtimes).chain(self.tls.iter().map(|tls| &tls.cert));
        all.map(PathBuf::as_path).chain(self.secret_files())
    }
}

/// Whether another user made it in a folder such as `/tmp`. `None` if it does not exist.
fn is_planted(folder: &Path) -> Option<bool> {
    let folder = std::path::absolute(folder).ok()?;
    let owner = folder.symlink_metadata().ok()?.uid();
    let open_to_all = folder.parent()?.metadata().ok()?.mode() & 0o002 != 0;
    Some(open_to_all && ![0, nix::unistd::geteuid().as_raw()].contains(&owner))
}
