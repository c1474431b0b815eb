//! Chooses a folder that the gateway cannot read for the key that signs the audit log's checkpoints.

use crate::config::Config;
use crate::host::gateway_id;
use anyhow::{Result, ensure};
use std::path::{Path, PathBuf};

/// Added to the state folder's path, for an ordinary user's key.
const SIBLING_SUFFIX: &str = ".audit-key";

/// `None` under a root daemon with no `audit.key_dir`: it keeps the key in the state folder, as root's own. An ordinary
/// user's gateway has that user's uid, so its key must lie where its Landlock rules do not reach.
pub fn folder(config: &Config, state_dir: &Path) -> Option<PathBuf> {
    if config.audit.key_dir.is_some() || gateway_id().is_some() {
        return config.audit.key_dir.clone();
    }
    let mut sibling = state_dir.as_os_str().to_owned();
    sibling.push(SIBLING_SUFFIX);
    Some(sibling.into())
}

/// Fails if the gateway could move or read `audit.key_dir`. `state_dir` has no links.
pub fn check(config: &Config, state_dir: &Path) -> Result<()> {
    let Some(key_dir) = &config.audit.key_dir else { return Ok(()) };
    let mut reachable = vec![state_dir.to_owned()];
    if gateway_id().is_none() {
        let policy = crate::policy::internal::gateway()?;
        reachable.extend(crate::confinement::path_rules(&policy.paths).into_iter().map(|rule| rule.path));
    }
    for real in key_dir.ancestors().filter_map(|folder| folder.canonicalize().ok()) {
        ensure!(
            !reachable.contains(&real),
            "audit.key_dir is in {}, which the gateway can read; name a folder outside it",
            real.display()
        );
    }
    Ok(())
}
