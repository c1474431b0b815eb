//! Which environments and volumes a caller may use.

use crate::job::{Code, Problem, quoted};
use crate::layers::Caller;
use crate::runtime::Runtimes;
use crate::runtime::packages::Versions;
use crate::settings::Settings;
use schemars::JsonSchema;
use serde::Serialize;

#[derive(Serialize, JsonSchema)]
pub struct EnvironmentList {
    environments: Vec<EnvironmentView>,
    volumes: Vec<VolumeView>,
}

#[derive(Serialize, JsonSchema)]
struct EnvironmentView {
    name: String,
    /// Whether the caller's requests get it when they name none.
    default: bool,
    created: String,
    languages: Vec<String>,
    /// Null unless it was made from an image.
    image_digest: Option<String>,
    /// The rest are null unless it was made from such requirements.
    python_version: Option<String>,
    python_packages: Option<Versions>,
    npm_packages: Option<Versions>,
}

#[derive(Serialize, JsonSchema)]
struct VolumeView {
    name: String,
    writable: bool,
}

pub fn list(settings: &Settings, caller: &Caller) -> EnvironmentList {
    let mut environments = Vec::new();
    for environment in settings.named_environments() {
        let manifest = environment.manifest.clone();
        if let Ok(runtimes) = &environment.runtimes
            && caller.tenant.may_use_environment(&manifest.name)
        {
            environments.push(EnvironmentView {
                default: caller.tenant.default_environment().as_ref() == Some(&manifest.name),
                name: manifest.name,
                created: manifest.created,
                languages: runtimes.found.iter().map(|runtime| runtime.name.clone()).collect(),
                image_digest: manifest.image.map(|image| image.digest),
                python_version: manifest.python.as_ref().map(|python| python.version.clone()),
                python_packages: manifest.python.map(|python| python.packages),
                npm_packages: manifest.npm.map(|npm| npm.packages),
            });
        }
    }
    let volumes = caller.config.volumes.iter().filter(|volume| volume.is_for(caller.tenant.name()));
    let volumes =
        volumes.map(|volume| VolumeView { name: volume.name().to_owned(), writable: volume.writable });
    EnvironmentList { environments, volumes: volumes.collect() }
}

/// The languages that the caller's requests get when they name no environment.
pub fn default_runtimes<'a>(settings: &'a Settings, caller: &Caller) -> Result<&'a Runtimes, Problem> {
    let Some(name) = caller.tenant.default_environment() else { return Ok(&settings.runtimes) };
    let unknown =
        || Problem::invalid("environment", format!("the tenant's default, {}, is unknown", quoted(&name)));
    settings.runtimes_in(&settings.environment_named(&name).ok_or_else(unknown)?.build)
}

/// Call it before anything that tells whether the environment exists, or what it holds.
pub fn check_may_mount(
    caller: &Caller,
    environment: Option<&str>,
    volumes: &[String],
) -> Result<(), Problem> {
    if environment.is_some_and(|name| !caller.tenant.may_use_environment(name)) {
        let names: Vec<_> = caller.tenant.environments.iter().flatten().map(|name| name.get_ref()).collect();
        return Err(Problem::new(
            Code::Forbidden,
            format!("environment: this tenant may use only {names:?}"),
        ));
    }
    for name in volumes {
        let own = caller.config.volumes.iter().filter(|volume| volume.is_for(caller.tenant.name()));
        let own: Vec<_> = own.map(|volume| volume.name()).collect();
        if !own.contains(&name.as_str()) {
            let exists = caller.config.volumes.iter().any(|volume| volume.name() == name);
            let code = if exists { Code::Forbidden } else { Code::Invalid };
            let detail = format!("volumes: {} is not among this tenant's, which are {own:?}", quoted(name));
            return Err(Problem::new(code, detail));
        }
    }
    Ok(())
}
