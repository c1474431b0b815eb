//! Finds the seccomp profile in a file, or says what the file is instead.

use super::profile::Profile;
use crate::document::{Document, with_suggestion};
use anyhow::{Context, Result, anyhow, bail};
use serde_json::Value;

const FORMATS: &str = "import reads the JSON of Docker, Podman, runc and Kubernetes";

pub fn read_profile(document: &Document) -> Result<Profile> {
    let name = &document.name;
    let mut json: Value = match serde_json::from_str(&document.text) {
        Ok(json) => json,
        Err(error) if document.text.contains("defaultAction:") => {
            bail!("{name} is not JSON ({error}), and looks like YAML; convert it, as with `yq -o json`")
        }
        Err(error) => bail!("{name} is not JSON ({error}); {FORMATS}"),
    };
    if let Some(profile) = json.pointer_mut("/linux/seccomp") {
        json = profile.take();
    } else if json["kind"] == "SeccompProfile" {
        json = json["spec"].take();
    } else if json.get("ociVersion").is_some() {
        bail!("{name} is a container's configuration without `linux.seccomp`, so it has no filter to import");
    } else if is_firecrackers(&json) {
        bail!(
            "{name} is a filter in the format of Firecracker's seccompiler, which cannot be imported; {FORMATS}"
        );
    }
    serde_path_to_error::deserialize(json)
        .map_err(|error| {
            let message = with_suggestion(&error.inner().to_string());
            match error.path().iter().next() {
                Some(_) => anyhow!("{}: {message}", error.path()),
                None => anyhow!("{message}; {FORMATS}"),
            }
        })
        .with_context(|| format!("{name} is no seccomp profile"))
}

/// seccompiler's files hold a filter for each kind of thread.
fn is_firecrackers(json: &Value) -> bool {
    let is_filter = |value: &Value| {
        ["default_action", "mismatch_action"].iter().any(|key| value.get(key).is_some())
            && value.get("filter").is_some()
    };
    is_filter(json) || json.as_object().is_some_and(|threads| threads.values().any(is_filter))
}
