//! Reads the configuration file, and makes the paths in it absolute.

use super::file::Config;
use crate::document::Document;
use anyhow::{Result, bail};
use std::path::{Path, PathBuf};

impl Config {
    /// Reads `path`, if there is one, and then the settings in environment variables. Relative paths start from
    /// the file's folder, or else the current one, and `~` is the home folder.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let document = match path {
            Some(path) => Document::read(path)?,
            None => Document::default(),
        };
        Self::load_from(path, document.with_variables()?)
    }

    /// As [`Self::load`], with `document` for what the file and the variables hold.
    pub fn load_from(path: Option<&Path>, document: Document) -> Result<Self> {
        let mut config = Self::parse(document)?;
        config.file = path.map(std::path::absolute).transpose()?;
        let folder = match config.file.as_deref().and_then(Path::parent) {
            Some(folder) => folder.to_owned(),
            // The current folder may have been deleted, which matters only if a path is relative.
            None => std::env::current_dir().unwrap_or_default(),
        };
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
        let volumes = config.volumes.iter_mut().map(|volume| &mut volume.path);
        for path in paths.into_iter().flatten().chain(credentials).chain(tls_files).chain(volumes) {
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
        Ok(config)
    }

    /// The state folder of a file that does not load. `None` if the mistake may be in that very setting.
    pub fn state_dir_despite_errors(path: &Path) -> Option<PathBuf> {
        let text = Document::read(path).ok()?.text;
        let (table, _errors) = toml::de::DeTable::parse_recoverable(&text);
        let server = table.get_ref().get("server");
        if let Some(setting) = server.and_then(|server| server.get_ref().get("state_dir")) {
            let folder = expand_home(Path::new(setting.get_ref().as_str()?)).ok()?;
            return Some(std::path::absolute(path).ok()?.parent()?.join(folder));
        }
        if text.lines().any(|line| line.contains("state_dir") && !line.trim_start().starts_with('#')) {
            return None;
        }
        Self::default().server.state_dir().ok()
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
