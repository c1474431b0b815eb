//! Environments from requirements files, a `package.json`, a recipe or an earlier build's record.

mod credentials;
mod interpreter;
mod npm;
mod pip_file;
mod recipe;
mod venv;
mod wheels;

use crate::cli::packages::seal;
use crate::cli::progress::Progress;
use crate::config::Config;
use crate::document::Document;
use crate::environment::{Build, Manifest, PYTHON_FOLDER, PythonRecord};
use anyhow::{Context, Result, bail, ensure};
use interpreter::Interpreter;
use pip_file::Requirements;
use recipe::Recipe;
use std::fs;
use std::path::{Path, PathBuf};
use venv::Venv;
use wheels::Dependencies;

#[derive(clap::Args)]
#[group(id = "from_requirements")]
pub struct Args {
    /// Python packages, in pip's format. Repeat it for more files
    #[arg(long, short = 'r', value_name = "FILE")]
    requirements: Vec<PathBuf>,
    /// A tested list of Python packages: `data`, for data analysis. --requirements adds to it
    #[arg(long, value_name = "NAME")]
    recipe: Option<String>,
    /// The Python to build on, by name or path [default: the one that jobs use]
    #[arg(long, value_name = "PROGRAM")]
    python: Option<PathBuf>,
    /// npm packages: a package.json. A package-lock.json beside it fixes their versions
    #[arg(long, value_name = "FILE")]
    npm: Option<PathBuf>,
    /// Install the very versions in this file, which `cordon env export` printed
    #[arg(long, value_name = "FILE", conflicts_with_all = ["requirements", "recipe", "npm"])]
    from_record: Option<PathBuf>,
}

/// What to install. Making it reads and checks the operator's files, and fetches nothing.
#[derive(Default)]
struct Plan {
    python: Option<PythonPlan>,
    npm: Option<npm::Project>,
}

struct PythonPlan {
    interpreter: Interpreter,
    requirements: Requirements,
    dependencies: Dependencies,
}

/// Fills [`Build::files`], and sets the manifest's `python` and `npm`. A recipe also sets its `preload`, and a
/// record all of its settings.
pub fn build(
    args: &Args,
    config: &Config,
    build: &Build,
    manifest: &mut Manifest,
    progress: &Progress,
) -> Result<()> {
    let plan = match &args.from_record {
        Some(path) => plan_from_record(path, args, config, manifest, progress)?,
        None => plan_from_files(args, config, manifest)?,
    };
    fs::create_dir_all(build.files())?;
    let files = build.files().canonicalize()?;
    // Downloads can be large, so they go on the store's disk, and not in /tmp.
    let scratch = tempfile::tempdir_in(build.folder.canonicalize()?)?;
    if let Some(project) = &plan.npm {
        // This may fork, so it comes before the first step of `progress`.
        let node = interpreter::find_program(config, "javascript", None)?;
        manifest.npm = Some(project.install(&node, &scratch.path().join("npm"), &files, progress)?);
    }
    let Some(PythonPlan { interpreter, requirements, dependencies }) = &plan.python else {
        return seal(&files);
    };
    let wheels_folder = scratch.path().join("wheels");
    let wheels = wheels::fetch(interpreter, requirements, *dependencies, &wheels_folder, progress)?;
    let venv = Venv::new(interpreter, files.join(PYTHON_FOLDER));
    venv.fill(&wheels, &wheels_folder, progress)?;
    seal(&files)?;
    // `seal` refuses links that lead out, and this is the only one that may.
    venv.link_interpreter()?;
    manifest.python = Some(PythonRecord {
        base: interpreter.program.clone(),
        version: interpreter.version.clone(),
        architecture: std::env::consts::ARCH.to_owned(),
        index_options: requirements.index_options.clone(),
        packages: wheels.iter().map(|wheel| (wheel.name.clone(), wheel.version.clone())).collect(),
        sha256: wheels.into_iter().map(|wheel| (wheel.name, wheel.sha256)).collect(),
    });
    Ok(())
}

fn plan_from_files(args: &Args, config: &Config, manifest: &mut Manifest) -> Result<Plan> {
    let has_python = args.python.is_some() || args.recipe.is_some() || !args.requirements.is_empty();
    ensure!(
        has_python || args.npm.is_some(),
        "say what the environment holds, with --requirements, --recipe, --python, --npm, --from-record or --image"
    );
    let mut plan = Plan::default();
    if let Some(path) = &args.npm {
        plan.npm = Some(npm::Project::read(path)?);
    }
    if has_python {
        let interpreter = Interpreter::find(config, args.python.as_deref())?;
        let mut requirements = Requirements::new()?;
        if let Some(name) = &args.recipe {
            let recipe = Recipe::named(name)?;
            let text = recipe.requirements(interpreter.release)?;
            requirements.add_text(&Document::new(format!("the recipe {name}"), text))?;
            manifest.preload.extend(recipe.preload);
        }
        for path in &args.requirements {
            requirements.add_file(path)?;
        }
        plan.python = Some(PythonPlan { interpreter, requirements, dependencies: Dependencies::Resolve });
    }
    Ok(plan)
}

fn plan_from_record(
    path: &Path,
    args: &Args,
    config: &Config,
    manifest: &mut Manifest,
    progress: &Progress,
) -> Result<Plan> {
    let shown = path.display();
    let record = Manifest::read(path).context("--from-record takes what `cordon env export` prints")?;
    if let Some(image) = &record.image {
        bail!(
            "{shown} is the record of an image; pass --image with {} and its digest, {}",
            image.source.escape_debug(),
            image.digest.escape_debug()
        );
    }
    ensure!(
        record.python.is_some() || record.npm.is_some(),
        "{shown} records no packages; --from-record takes what `cordon env export` prints"
    );
    let mut plan = Plan::default();
    if let Some(npm) = &record.npm {
        plan.npm = Some(npm::Project::from_record(npm).with_context(|| shown.to_string())?);
    }
    if let Some(python) = &record.python {
        let interpreter = match &args.python {
            Some(named) => Interpreter::find(config, Some(named))?,
            None => Interpreter::find(config, Some(&python.base)).with_context(|| {
                let version = python.version.escape_debug();
                format!("the record's interpreter cannot be used; name a Python {version} with --python")
            })?,
        };
        let mut requirements = Requirements::new()?;
        let text = wheels::pinned_requirements(python, &interpreter, progress);
        requirements.add_text(&Document::new(format!("the requirements of {shown}"), text))?;
        plan.python = Some(PythonPlan { interpreter, requirements, dependencies: Dependencies::AllListed });
    } else {
        ensure!(args.python.is_none(), "{shown} records no Python; leave out --python");
    }
    manifest.preload.extend(record.preload);
    manifest.cold |= record.cold;
    manifest.env.extend(record.env);
    manifest.session_env.extend(record.session_env);
    Ok(plan)
}
