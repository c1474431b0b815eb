//! `cordon env list`

use crate::cli::output::{print, print_json};
use crate::config::Config;
use crate::environment::{Manifest, Store};
use anyhow::Result;

pub fn main(config: &Config, json: bool) -> Result<()> {
    let store = Store::new(&config.packages_dir()?);
    let mut manifests = Vec::new();
    for (name, build) in store.names()? {
        match build.manifest() {
            Ok(manifest) => manifests.push(manifest),
            Err(error) => eprintln!("warning: {name} cannot be used: {error:#}"),
        }
    }
    if json {
        return print_json(&serde_json::json!({ "environments": manifests }));
    }
    if manifests.is_empty() {
        eprintln!("{} has no environments; `cordon env create` makes one", store.folder().display());
    }
    let width = manifests.iter().map(|manifest| manifest.name.len()).max().unwrap_or_default();
    for manifest in &manifests {
        print(format_args!(
            "{:width$}  {}  {}",
            manifest.name,
            manifest.created,
            contents(manifest).escape_debug()
        ))?;
    }
    Ok(())
}

fn contents(manifest: &Manifest) -> String {
    let mut parts = Vec::new();
    if let Some(image) = &manifest.image {
        let languages: Vec<_> = image.languages.keys().map(String::as_str).collect();
        parts.push(format!("{} ({})", image.source, languages.join(", ")));
    }
    if let Some(python) = &manifest.python {
        parts.push(format!("Python {} (packages: {})", python.version, python.packages.len()));
    }
    if let Some(npm) = &manifest.npm {
        parts.push(format!("npm (packages: {})", npm.packages.len()));
    }
    parts.join(", ")
}
