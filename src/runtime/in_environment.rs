//! The languages as one environment has them.

use super::definition::{Definition, RuntimeChoice};
use super::find;
use super::installed::Runtime;
use super::runtimes::Runtimes;
use super::warm::Mode;
use crate::environment::{ImageRecord, MOUNT_POINT, Manifest, NODE_FOLDER, PYTHON_FOLDER};
use crate::job::{ChosenEnvironment, Limits};
use anyhow::{Context, Result};
use std::collections::BTreeMap;
use std::path::Path;

const PYTHON: &str = "python";
/// What Docker gives an image that sets none.
pub const USUAL_IMAGE_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

type Choices = BTreeMap<String, RuntimeChoice>;

impl Runtimes {
    /// `self` is from [`Self::find`].
    pub fn in_environment(&self, choices: &Choices, build_id: String, manifest: &Manifest) -> Result<Self> {
        let found = match &manifest.image {
            Some(image) => self.in_image(&manifest.name, image),
            None => self.with_own_python(choices, manifest)?,
        };
        let mut runtimes = found.adopt(choices, None)?;
        runtimes.python_packages = manifest.python.clone().unwrap_or_default().packages;
        let chosen = ChosenEnvironment { build: build_id, ..ChosenEnvironment::named(&manifest.name) };
        for runtime in &mut runtimes.found {
            runtime.chosen_environment = Some(chosen.clone());
            runtime.given_variables = variables(runtime, manifest);
            let Definition { warm, session, .. } = &mut runtime.definition;
            if let Some(driver) = session {
                driver.env.extend(manifest.session_env.clone());
            }
            if manifest.cold {
                *warm = None;
            }
            if let Some(warm) = warm.as_mut().filter(|warm| warm.mode == Mode::Fork) {
                warm.add_preloads(&manifest.preload)?;
            }
        }
        Ok(runtimes)
    }

    fn in_image(&self, name: &str, image: &ImageRecord) -> Self {
        let mut runtimes = Self { image: Some(name.to_owned()), ..Self::default() };
        for (language, definition) in self.all() {
            let (language, definition) = (language.to_owned(), definition.clone());
            let engine = definition.engine.as_ref().and_then(|engine| image.languages.get(engine)).cloned();
            match image.languages.get(&language) {
                Some(program) if engine.is_some() == definition.engine.is_some() => {
                    runtimes
                        .found
                        .push(Runtime { engine, ..Runtime::new(language, definition, program.clone()) });
                }
                _ => runtimes.absent.push((language, definition)),
            }
        }
        runtimes
    }

    /// The host's languages, with the environment's Python if it has one.
    fn with_own_python(&self, choices: &Choices, manifest: &Manifest) -> Result<Self> {
        let mut runtimes = self.clone();
        let Some(python) = &manifest.python else { return Ok(runtimes) };
        let (_, definition) =
            self.all().find(|(name, _)| *name == PYTHON).context("Python has no runtime file")?;
        let paths =
            find::host_paths(definition, &choices.get(PYTHON).cloned().unwrap_or_default(), &python.base)
                .with_context(|| format!("cannot find its Python, {}", python.base.display()))?;
        let program = Path::new(MOUNT_POINT).join(PYTHON_FOLDER).join("bin/python");
        runtimes.absent.retain(|(name, _)| name != PYTHON);
        runtimes.found.retain(|runtime| runtime.name != PYTHON);
        runtimes
            .found
            .push(Runtime { paths, ..Runtime::new(PYTHON.to_owned(), definition.clone(), program) });
        runtimes.found.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(runtimes)
    }
}

fn variables(runtime: &Runtime, manifest: &Manifest) -> BTreeMap<String, String> {
    let usual = runtime.environment(&Limits::DEFAULT);
    let mut given = manifest.env.clone();
    // The environment's own PYTHONPATH, say, must not turn `allowed_imports` off.
    for name in runtime.definition.imports_env.keys() {
        if let (Some(first), Some(value)) = (usual.get(name), given.get_mut(name)) {
            *value = format!("{first}:{value}");
        }
    }
    let mut folders = Vec::new();
    if manifest.image.is_some() {
        folders.push(given.get("PATH").map_or(USUAL_IMAGE_PATH, String::as_str).to_owned());
    } else {
        if manifest.python.is_some() {
            folders.push(format!("{MOUNT_POINT}/{PYTHON_FOLDER}/bin"));
        }
        if manifest.npm.is_some() {
            folders.push(format!("{MOUNT_POINT}/{NODE_FOLDER}/.bin"));
        }
        let others = usual.get("PATH").into_iter().flat_map(|path| path.split(':'));
        folders.extend(others.filter(|folder| !folder.starts_with(MOUNT_POINT)).map(String::from));
    }
    given.insert("PATH".to_owned(), folders.join(":"));
    given
}
