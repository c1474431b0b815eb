//! Finds a runtime's program as hosts really have it: packaged, behind a shim, or in an environment.

use super::definition::{Definition, RuntimeChoice};
use super::shim;
use crate::job::quoted;
use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{AccessFlags, access};
use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The program to run, and the host paths that it needs. One that is not `needed` is taken only from
/// the system.
pub fn installation(
    definition: &Definition,
    choice: &RuntimeChoice,
    needed: bool,
) -> Result<Option<(PathBuf, Vec<PathBuf>)>> {
    let program = match choice.program.as_ref().filter(|_| needed) {
        Some(named) => {
            // The folder of a virtual environment will do.
            let mut inside = definition.find.iter().map(|name| named.join("bin").join(name));
            let inside = inside.find(|path| path.starts_with(named) && is_program(path));
            let found = inside.or_else(|| look_up(named));
            let found = found.with_context(|| format!("{} is no executable file", named.display()))?;
            real_program(definition, &found, needed)?
        }
        None => match search(definition, needed) {
            Some(program) => program,
            None => return Ok(None),
        },
    };
    let paths = host_paths(definition, choice, &program)?;
    Ok(Some((program, paths)))
}

/// What cells must see of the host for `program` to work.
pub fn host_paths(definition: &Definition, choice: &RuntimeChoice, program: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = vec![program.to_owned()];
    for binary in [program.to_owned(), program.canonicalize()?] {
        // The system's own folders are in every cell already.
        if let Some(prefix) = prefix(&binary).filter(|prefix| !prefix.starts_with("/usr")) {
            let parts = definition.prefix_paths.iter().chain(&definition.environment_marker);
            paths.extend(parts.map(|part| prefix.join(part)));
        }
    }
    paths.extend(definition.paths.iter().flat_map(|pattern| matching(pattern)));
    paths.retain(|path| path.exists());
    for path in &choice.paths {
        ensure!(
            path.is_absolute() && path.exists(),
            "`paths`: {} is no existing absolute path",
            path.display()
        );
        paths.push(path.clone());
    }
    Ok(paths)
}

/// Only for a process in a cell, since it runs what it finds as it is. An image's `PATH` says which of several
/// interpreters it means, so that is searched first.
pub fn in_cell(definition: &Definition) -> Option<PathBuf> {
    let (paths, names): (Vec<_>, Vec<_>) = definition.find.iter().partition(|name| name.contains('/'));
    for found in
        names.into_iter().chain(paths).flat_map(|name| places(name)).filter_map(|place| look_up(&place))
    {
        let mut candidates = vec![found.clone()];
        if !definition.locate.is_empty()
            && let Ok(output) = Command::new(&found).args(&definition.locate).output()
            && let Ok(located) = located_program(definition, &String::from_utf8_lossy(&output.stdout))
        {
            candidates.insert(0, located);
        }
        if let Some(program) = candidates.iter().find_map(|path| real_program(definition, path, false).ok()) {
            return Some(program);
        }
    }
    None
}

/// The first program in the definition's `find` that has a whole installation.
fn search(definition: &Definition, needed: bool) -> Option<PathBuf> {
    let names = definition.find.iter().filter(|name| needed || name.starts_with("/usr/bin/"));
    let mut tried = BTreeSet::new();
    for found in names.flat_map(|name| places(name)).filter_map(|place| look_up(&place)) {
        if !tried.insert(found.clone()) {
            continue;
        }
        match real_program(definition, &found, needed) {
            Ok(program) => return Some(program),
            Err(error) if error.is::<ShimFailed>() => tracing::warn!("skipping an interpreter: {error}"),
            // Part of an installation, such as a compiler without its headers, counts as none.
            Err(_) => {}
        }
    }
    None
}

fn is_program(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

/// What a name in `find` stands for. It may start with `~/`, and a part of it may end in `*`.
fn places(name: &str) -> Vec<PathBuf> {
    match name.strip_prefix("~/") {
        Some(rest) => std::env::home_dir().map(|home| matching(&home.join(rest))).unwrap_or_default(),
        None => matching(Path::new(name)),
    }
}

fn look_up(name: &Path) -> Option<PathBuf> {
    if name.components().count() > 1 {
        return std::path::absolute(name).ok().filter(|path| is_program(path));
    }
    let folders = std::env::var_os("PATH")?;
    let folders = std::env::split_paths(&folders).filter(|folder| folder.is_absolute());
    folders.map(|folder| folder.join(name)).find(|path| is_program(path))
}

/// The folder above the `bin` that holds `program`.
pub(super) fn prefix(program: &Path) -> Option<&Path> {
    program.parent().filter(|folder| folder.ends_with("bin"))?.parent()
}

/// The first of the things that `program`'s installation must have, and has not.
fn lacking<'a>(definition: &'a Definition, program: &Path) -> Option<&'a PathBuf> {
    let has = |part: &PathBuf| {
        prefix(program).is_some_and(|prefix| matching(&prefix.join(part)).iter().any(|path| path.exists()))
    };
    definition.requires.iter().find(|part| !has(part))
}

fn real_program(definition: &Definition, found: &Path, may_run: bool) -> Result<PathBuf> {
    let keeps_its_path = |program: &Path| {
        let marker = prefix(program).zip(definition.environment_marker.as_ref());
        (program.parent() == Some(Path::new("/usr/bin")) && !definition.resolve)
            || marker.is_some_and(|(prefix, marker)| prefix.join(marker).is_file())
    };
    let resolved = |program: &Path| {
        if keeps_its_path(program) { Ok(program.to_owned()) } else { program.canonicalize() }
    };
    let mut program = resolved(found)?;
    let may_be_shim = if definition.requires.is_empty() {
        !keeps_its_path(found)
    } else {
        lacking(definition, &program).is_some()
    };
    if may_be_shim && may_run && !definition.locate.is_empty() {
        let located = locate(definition, found)
            .map_err(|cause| ShimFailed { shim: found.to_owned(), cause: format!("{cause:#}") })?;
        program = resolved(&located)?;
    }
    if let Some(part) = lacking(definition, &program) {
        bail!("the installation of {} has no {}", program.display(), part.display());
    }
    Ok(program)
}

/// Asks `found`, which may be a version manager's shim, for the path of the real program.
fn locate(definition: &Definition, found: &Path) -> Result<PathBuf> {
    located_program(definition, &shim::run(found, &definition.locate)?)
}

fn located_program(definition: &Definition, printed: &str) -> Result<PathBuf> {
    let mut program = PathBuf::from(printed.trim());
    program.extend(&definition.locate_suffix);
    ensure!(
        program.is_absolute() && is_program(&program),
        "it printed {}, which leads to no executable file",
        quoted(printed.trim())
    );
    Ok(program)
}

#[derive(Debug)]
struct ShimFailed {
    shim: PathBuf,
    cause: String,
}

impl fmt::Display for ShimFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} did not give its own path: {}; make it work without privileges, or set the language's \
             `program` in the configuration to the interpreter itself",
            self.shim.display(),
            self.cause
        )
    }
}

impl std::error::Error for ShimFailed {}

/// The paths that `pattern` stands for, where a part of it may end in `*`. They need not exist.
pub fn matching(pattern: &Path) -> Vec<PathBuf> {
    pattern.iter().fold(vec![PathBuf::new()], |folders, part| {
        let Some(start) = part.to_str().and_then(|part| part.strip_suffix('*')) else {
            return folders.iter().map(|folder| folder.join(part)).collect();
        };
        let entries = folders.iter().flat_map(std::fs::read_dir).flatten().flatten();
        let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(start));
        let mut paths: Vec<_> = named.map(|entry| entry.path()).collect();
        paths.sort();
        paths
    })
}
