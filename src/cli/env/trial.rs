//! Finds and tries a new environment's languages, in cells. None of its programs runs on the host.

use crate::cli::output::print_json;
use crate::cli::sandbox::without_daemon;
use crate::config::Config;
use crate::environment::{Build, Manifest};
use crate::job::{ChosenEnvironment, Job, Limits};
use crate::runner::{Control, Runner};
use crate::runtime::{DEFAULT_LANGUAGE, Definition, Runtime, Runtimes, USUAL_IMAGE_PATH, find_in_cell};
use crate::settings::Settings;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::collections::BTreeMap;
use std::path::PathBuf;
use wire::shortened;

/// The argument with which a cell runs the daemon's binary as [`find_languages`].
pub const FIND_LANGUAGES: &str = "find-languages";

type Programs = BTreeMap<String, PathBuf>;

/// In a cell: reads the languages' definitions from stdin, and prints the program of each that it finds.
pub fn find_languages() -> Result<()> {
    let definitions: Vec<(String, Definition)> = serde_json::from_reader(std::io::stdin().lock())?;
    let found =
        definitions.into_iter().filter_map(|(name, definition)| Some((name, find_in_cell(&definition)?)));
    print_json(&found.collect::<Programs>())
}

/// Gives each language that the environment brings, with its version. For an image it sets them in the manifest.
pub fn try_out(config: &Config, build: &Build, manifest: &mut Manifest) -> Result<Vec<String>> {
    let mut config = config.clone();
    config.only_build = Some(build.clone());
    // The host's compilers play no part, so no shim is run to find them.
    config.only_language = Some("javascript".to_owned());
    if manifest.image.is_some() {
        build.write_manifest(manifest)?;
        let found = without_daemon(config.clone(), async |runner| find_in_image(&runner, manifest).await)?;
        manifest.image.get_or_insert_default().languages = found;
    }
    build.write_manifest(manifest)?;
    let working = without_daemon(config, async |runner| try_languages(&runner, manifest).await)?;
    if let Some(image) = &mut manifest.image {
        image.languages.retain(|name, _| working.contains_key(name));
        ensure!(
            !working.is_empty(),
            "no language works in this image; it needs at least one, such as Bash or Python"
        );
    }
    Ok(working.into_iter().map(|(name, version)| format!("{name} {version}")).collect())
}

fn runtimes(settings: &Settings) -> Result<&Runtimes> {
    let environment = settings.environments.first().context("the environment was not loaded")?;
    environment.runtimes.as_ref().map_err(|cause| anyhow!("the environment cannot be used: {cause}"))
}

async fn find_in_image(runner: &Runner, manifest: &Manifest) -> Result<Programs> {
    let settings = runner.settings();
    let definitions: Vec<_> = runtimes(&settings)?.all().collect();
    let mut job = Job {
        stdin: serde_json::to_vec(&definitions)?,
        env: manifest.env.clone(),
        environment: Some(ChosenEnvironment::named(&manifest.name)),
        ..Job::new("", "", Limits::DEFAULT)
    };
    // These are meant for the image's programs, and would be applied to cordon's.
    job.env.retain(|name, _| name != "LD_PRELOAD" && name != "LD_AUDIT");
    job.env.entry("PATH".to_owned()).or_insert_with(|| USUAL_IMAGE_PATH.to_owned());
    runner.choose_build(&mut job)?;
    let printed = runner.run_own_program(job, FIND_LANGUAGES).await;
    let printed = printed
        .map_err(|problem| anyhow!("cannot look for its languages: {}", shortened(&problem.detail)))?;
    let mut programs: Programs = serde_json::from_str(&printed).context("cannot look for its languages")?;
    programs.retain(|_, program| program.is_absolute());
    Ok(programs)
}

/// Gives the versions of those that work. An image may hold a language in part, and then goes without it.
async fn try_languages(runner: &Runner, manifest: &Manifest) -> Result<BTreeMap<String, String>> {
    let settings = runner.settings();
    let is_brought = |runtime: &&Runtime| match runtime.name.as_str() {
        _ if manifest.image.is_some() => true,
        DEFAULT_LANGUAGE => manifest.python.is_some(),
        "javascript" => manifest.npm.is_some(),
        _ => false,
    };
    let mut working = BTreeMap::new();
    for runtime in runtimes(&settings)?.found.iter().filter(is_brought) {
        match runner.try_out(runtime).await {
            Ok(version) => _ = working.insert(runtime.name.clone(), version),
            Err(problem) => {
                let fault = format!("{} does not work in it: {}", runtime.name, shortened(&problem.detail));
                ensure!(manifest.image.is_some(), fault);
                eprintln!("warning: {fault}");
                continue;
            }
        }
        if runtime.name == DEFAULT_LANGUAGE {
            check_preloads(runner, runtime, manifest).await?;
        }
    }
    Ok(working)
}

/// In an ordinary cell, and not in a template, which is less confined.
async fn check_preloads(runner: &Runner, python: &Runtime, manifest: &Manifest) -> Result<()> {
    let limits = Limits { timeout_ms: 120_000, memory_mb: 2048, ..Limits::DEFAULT }
        .clamped(&runner.settings().ceilings);
    if manifest.preload.is_empty() {
        return Ok(());
    }
    let job = python.job(&format!("import {}", manifest.preload.join(", ")), limits);
    let result = runner.run(&job, &Control::default()).await?;
    if result.exit_code != Some(0) {
        let cause = result.stderr.trim().lines().last().or(result.message.as_deref()).unwrap_or_default();
        bail!("a module to preload cannot be imported: {}", shortened(cause));
    }
    Ok(())
}
