//! The operator's credentials for a registry, from Docker's file and its credential helpers.

use crate::cli::progress::Progress;
use crate::document::Document;
use crate::job::quoted;
use anyhow::{Result, bail};
use docker_credential::{CredentialRetrievalError as Failure, DockerCredential, get_credential_from_reader};
use std::path::PathBuf;

/// The name under which `docker login` stores the credentials for Docker Hub.
const DOCKER_HUB_KEY: &str = "https://index.docker.io/v1/";

pub fn file() -> Option<PathBuf> {
    let folder = match std::env::var_os("DOCKER_CONFIG") {
        Some(folder) if !folder.is_empty() => PathBuf::from(folder),
        _ => std::env::home_dir()?.join(".docker"),
    };
    Some(folder.join("config.json"))
}

pub fn find(registry: &str, progress: &Progress) -> Result<Option<DockerCredential>> {
    let Some(path) = file().filter(|path| path.exists()) else { return Ok(None) };
    let Document { name, text, .. } = Document::read(&path)?;
    if text.trim().is_empty() {
        return Ok(None);
    }
    // The crate's own error does not say where the mistake is.
    if let Err(cause) = serde_json::from_str::<serde::de::IgnoredAny>(&text) {
        bail!("{name} is not JSON: {cause}");
    }
    let key = if registry == "docker.io" { DOCKER_HUB_KEY } else { registry };
    let helper_trouble = match get_credential_from_reader(text.as_bytes(), key) {
        Ok(credential) => return Ok(Some(credential)),
        Err(Failure::NoCredentialConfigured) => return Ok(None),
        Err(Failure::HelperFailure { stdout, .. }) if stdout.contains("credentials not found") => {
            return Ok(None);
        }
        Err(Failure::HelperFailure { stdout, stderr, .. }) => {
            format!("failed: {}", quoted((stderr + &stdout).trim()))
        }
        Err(Failure::HelperCommunicationError) => "cannot be run".to_owned(),
        Err(Failure::MalformedHelperResponse) => "gave a malformed answer".to_owned(),
        Err(cause) => bail!("{name}: {cause}; run `docker login {registry}` again"),
    };
    // A public image needs no credentials, and a desktop's helper seldom works under sudo.
    progress
        .warn(format_args!("the credential helper that {name} names {helper_trouble}; going on without it"));
    Ok(None)
}
