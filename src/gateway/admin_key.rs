//! The one key of a daemon that has no tenants.

use crate::config::KeyHash;
use crate::config::{KEY_VARIABLE, short_key_warning};
use crate::document::Document;
use crate::job::new_key;
use crate::settings::GatewaySettings;
use anyhow::{Context, Result, ensure};
use std::io::Write;
use std::path::Path;

const KEY_FILE: &str = "api-key";
/// Holds the hash of a stored key that tenants have replaced.
const RETIRED_FILE: &str = "api-key.retired";

/// The key from the daemon's environment, else the stored one, which is generated if need be.
pub fn load(own: &GatewaySettings, state_dir: &Path) -> Result<KeyHash> {
    let shown = own.state_dir.join(KEY_FILE).display().to_string();
    let (key, source) = match &own.api_key {
        Some(key) => (key.clone(), KEY_VARIABLE),
        None => (stored_key(state_dir).with_context(|| format!("cannot keep a key in {shown}"))?, &*shown),
    };
    let key = key.trim();
    ensure!(!key.is_empty(), "{source} is empty; give a key, or remove it to have one generated");
    ensure!(!key.contains(char::is_control), "{source} must be one line, to fit a header");
    if let Some(warning) = short_key_warning(key, source) {
        tracing::warn!("{warning}");
    }
    tracing::info!("the API key is in {source}");
    Ok(KeyHash::of(key.as_bytes()))
}

/// Notes that tenants have replaced the stored key, so that a start from an emptied configuration does not make it
/// an admin's again. The key's file stays, since an operator may have given that key to a tenant.
pub fn retire(state_dir: &Path) {
    let Ok(stored) = Document::read(&state_dir.join(KEY_FILE)) else { return };
    if is_retired(state_dir, &stored.text) {
        return;
    }
    // A full disk must not keep the tenants' keys from taking effect.
    if let Err(error) = write_line(state_dir, RETIRED_FILE, &hex_hash(&stored.text)) {
        tracing::warn!(
            "cannot write {RETIRED_FILE} in the state folder ({error}); remove {KEY_FILE} yourself"
        );
    }
}

fn stored_key(state_dir: &Path) -> Result<String> {
    let path = state_dir.join(KEY_FILE);
    if path.exists() {
        let stored = Document::read(&path)?.text;
        if !is_retired(state_dir, &stored) {
            return Ok(stored);
        }
        tracing::warn!(
            "the configuration had tenants and now has none; the old key in {KEY_FILE} is replaced by a new one"
        );
    }
    let key = new_key();
    write_line(state_dir, KEY_FILE, &key)?;
    Ok(key)
}

fn is_retired(state_dir: &Path, key: &str) -> bool {
    std::fs::read_to_string(state_dir.join(RETIRED_FILE)).is_ok_and(|hash| hash.trim() == hex_hash(key))
}

fn hex_hash(key: &str) -> String {
    crate::audit::sha256(key.trim())
}

/// The file has mode 0600, and is whole or unchanged even after a crash.
fn write_line(folder: &Path, name: &str, line: &str) -> Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{line}")?;
    file.as_file().sync_all()?;
    file.persist(folder.join(name))?;
    Ok(())
}
