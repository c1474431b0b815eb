//! Reads the configuration file, and makes the paths in it absolute.

use super::file::Config;
use crate::document::Document;
use anyhow::{Result, bail};
use std::path::{Path, PathBuf};

impl Config {
    /// Reads `path`, or gives the defaults. Relative paths in the file start from its folder, and `~` is the
    /// home folder.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let mut config = Self::parse(Document::read(path)?)?;
        let absolute = std::path::absolute(path)?;
        let folder = absolute.parent().unwrap_or(&absolute);
        let server = &mut config.server;
        let sandbox = &mut config.sandbox;
        let paths = [
            &mut config.guard.rule_dir,
            &mut server.socket,
            &mut server.state_dir,
            &mut sandbox.policy_dir,
            &mut sandbox.runtime_dir,
            &mut sandbox.tool_dir,
            &mut config.budget.prices,
            &mut sandbox.packages_dir,
            &mut config.store.ca_file,
            &mut config.store.password_file,
            &mut config.store.sentinel_password_file,
        ];
        let credentials =
            config.upstream.values_mut().filter_map(|upstream| upstream.credential_file.as_mut());
        let tls_files = config.tls.iter_mut().flat_map(|tls| [&mut tls.cert, &mut tls.key]);
        for path in paths.into_iter().flatten().chain(credentials).chain(tls_files) {
            *path = folder.join(expand_home(path)?);
        }
        for choice in config.runtime.values_mut() {
            // A program's bare name is looked for on the PATH.
            if let Some(program) = &mut choice.program
                && program.components().count() > 1
            {
                *program = folder.join(expand_home(program)?);
            }
            for path in &mut choice.paths {
                *path = expand_home(path)?;
            }
        }
        config.file = Some(absolute);
        Ok(config)
    }

    pub fn parse(document: Document) -> Result<Self> {
        let mut config: Self = document.parse()?;
        document.check_version(config.version.as_ref())?;
        config.document = document;
        config.check()?;
        Ok(config)
    }
}

/// Replaces a leading `~` with the home folder of the user who runs cordon.
fn expand_home(path: &Path) -> Result<PathBuf> {
    if !path.as_os_str().as_encoded_bytes().starts_with(b"~") {
        return Ok(path.to_owned());
    }
    let shown = path.display();
    let Ok(rest) = path.strip_prefix("~") else {
        bail!("{shown}: only ~/ stands for a home folder; write the path in full, or as ./{shown}");
    };
    match std::env::home_dir() {
        Some(home) if home.is_absolute() => Ok(home.join(rest)),
        _ => bail!("{shown}: this user has no home folder; set HOME, or write the path in full"),
    }
}
