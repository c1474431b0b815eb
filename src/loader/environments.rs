//! Plans a root folder and the languages for each build of an environment.

use super::host_settings::HostSettings;
use super::image_root::{self, ProgramLoader};
use super::root::RootPlan;
use crate::config::Config;
use crate::environment::{Build, MOST_BUILDS, MOUNT_POINT, Manifest, NODE_FOLDER};
use crate::runtime::Runtimes;
use crate::settings::Environment;
use anyhow::Result;
use std::path::{Path, PathBuf};
use wire::catalog::RootEntry;

pub struct LoadedEnvironment {
    pub environment: Environment,
    /// `None` if it cannot be used.
    pub root: Option<RootPlan>,
    /// The files of an OCI image.
    pub image_folder: Option<PathBuf>,
}

/// A build that cannot be used fails only the jobs that choose it. `host` is from [`Runtimes::find`].
pub fn load(
    config: &Config,
    host: &Runtimes,
    own: &[RootEntry],
    host_settings: &HostSettings,
) -> Result<Vec<LoadedEnvironment>> {
    let mut loaded = Vec::new();
    let mut loader = None;
    for (build, name) in builds(config)? {
        let (mut manifest, readable) = match build.manifest() {
            Ok(manifest) => (manifest, Ok(())),
            Err(error) => (Manifest::default(), Err(error)),
        };
        let has_name = name.is_some();
        manifest.name = name.unwrap_or(manifest.name);
        let mut image = None;
        if manifest.image.is_some() {
            if loader.is_none() {
                loader = Some(ProgramLoader::find()?);
            }
            image = loader.as_ref();
        }
        let planned = readable.and_then(|()| {
            let runtimes = host.in_environment(&config.runtime, build.id(), &manifest)?;
            let root = match image {
                Some(loader) => image_root::plan(&build.image_root(), &runtimes, own, loader)?,
                None => plan_over_host(&build, &manifest, &runtimes, own, host_settings)?,
            };
            Ok((runtimes, root))
        });
        let (runtimes, root) = match planned {
            Ok((runtimes, root)) => (Ok(runtimes), Some(root)),
            Err(error) => (Err(format!("{error:#}")), None),
        };
        let program_loader = image.map(|loader| loader.words.clone()).unwrap_or_default();
        let environment = Environment { build: build.id(), manifest, has_name, runtimes, program_loader };
        loaded.push(LoadedEnvironment { environment, root, image_folder: image.map(|_| build.image_root()) });
    }
    Ok(loaded)
}

/// Each with its name, if it has one. Those come first.
fn builds(config: &Config) -> Result<Vec<(Build, Option<String>)>> {
    if let Some(build) = &config.only_build {
        return Ok(vec![(build.clone(), Some(build.manifest()?.name))]);
    }
    let Some(store) = config.environment_store().filter(|_| config.only_language.is_none()) else {
        return Ok(Vec::new());
    };
    let mut builds: Vec<_> = store.names()?.into_iter().map(|(name, build)| (build, Some(name))).collect();
    for build in store.builds()? {
        if builds.iter().all(|(named, _)| named.id() != build.id()) {
            builds.push((build, None));
        }
    }
    builds.truncate(MOST_BUILDS);
    Ok(builds)
}

fn plan_over_host(
    build: &Build,
    manifest: &Manifest,
    runtimes: &Runtimes,
    own: &[RootEntry],
    host_settings: &HostSettings,
) -> Result<RootPlan> {
    let mut root = RootPlan::of_host(runtimes, own, host_settings)?;
    root.bind(build.files(), MOUNT_POINT.into());
    if manifest.npm.is_some() {
        // `import` ignores NODE_PATH, but looks in every folder above the code.
        let (path, target) = (Path::new("/").join(NODE_FOLDER), Path::new(MOUNT_POINT).join(NODE_FOLDER));
        root.image.push(RootEntry::Link { path, target });
    }
    Ok(root)
}
