//! `cordon packages`

mod npm;
mod probe;
mod python;
mod requirements;
mod search;
mod sets;
mod spec;
mod trial;

pub(super) use npm::{KNOWN_FAILURES as NPM_FAILURES, npm_script};
pub(super) use python::KNOWN_FAILURES as PIP_FAILURES;
pub(super) use requirements::joined_lines;
pub(super) use sets::seal;

use super::output::{print, print_json};
use super::progress::Progress;
use crate::config::Config;
use crate::job::quoted;
use crate::runtime::packages::normalized;
use crate::runtime::{Runtimes, Sources};
use anyhow::{Result, ensure};
use search::{Installer, Search};
use sets::{Manifest, Section, SetStore};
use spec::Spec;
use std::path::{Path, PathBuf};
use trial::Trial;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Install packages for jobs, or change their versions
    #[command(
        after_help = "No package's install code is run, so a Python package needs a wheel. pip's and npm's \
                            own settings choose the index. The new set is tried in a cell, and refused if it breaks \
                            what worked. A running daemon notices within seconds."
    )]
    Add {
        /// A name, with versions as pip or npm writes them; or a .whl or .tgz file
        #[arg(required_unless_present = "requirement", value_name = "PACKAGE")]
        specs: Vec<String>,
        /// Add the Python packages of a requirements file
        #[arg(short, long, value_name = "FILE", conflicts_with = "npm")]
        requirement: Vec<PathBuf>,
        /// Switch to the new set even if it fails its trial
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        args: Args,
    },
    /// Print the packages that were added, and those that they need
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        args: Args,
    },
    /// Take out packages, and those that only they need
    Remove {
        /// A name, as `list` prints it
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        /// Switch to the new set even if it fails its trial
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        args: Args,
    },
    /// Looks at a set from inside a cell, for `add` and `remove`
    #[command(hide = true)]
    Probe {
        #[command(flatten)]
        args: Args,
    },
}

impl Command {
    /// Whether it needs a cgroup for cells. `probe` uses that of the command that started it.
    pub fn builds_cells(&self) -> bool {
        matches!(self, Self::Add { .. } | Self::Remove { .. })
    }
}

#[derive(clap::Args)]
pub struct Args {
    /// Python packages, which is the default for `add` and `remove`
    #[arg(long, conflicts_with = "npm")]
    python: bool,
    /// npm packages
    #[arg(long)]
    npm: bool,
    /// The daemon's configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The daemon's state folder; the packages are kept beside it
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

/// What the operator asked for.
#[derive(Default)]
struct Edit<'a> {
    added: &'a [String],
    requirements_files: &'a [PathBuf],
    removed: &'a [String],
    force: bool,
}

pub fn main(command: Command) -> Result<u8> {
    let (Command::Add { args, .. }
    | Command::List { args, .. }
    | Command::Remove { args, .. }
    | Command::Probe { args }) = &command;
    let mut config = super::config::load(args.config.as_deref())?;
    config.server.state_dir = args.state_dir.clone().or(config.server.state_dir.take());
    match &command {
        Command::Add { specs, requirement, force, .. } => {
            let added = Edit { added: specs, requirements_files: requirement, force: *force, removed: &[] };
            edit(&config, args, &added)
        }
        Command::Remove { names, force, .. } => {
            edit(&config, args, &Edit { removed: names, force: *force, ..Edit::default() })
        }
        Command::List { json, .. } => list(&config, args, *json),
        Command::Probe { .. } => probe::main(config),
    }?;
    Ok(0)
}

fn edit(config: &Config, args: &Args, edit: &Edit) -> Result<()> {
    let language = if args.npm { "javascript" } else { "python" };
    let runtimes = Runtimes::load(&Sources { only: Some(language), ..config.runtime_sources() })?;
    let program = &runtimes.get(language)?.program;
    let progress = Progress::new();
    let sets = SetStore::lock(&config.packages_dir()?, &progress)?;
    let old = sets.current();
    let mut manifest = Manifest::read(old.as_deref())?;
    let section = if args.npm { &mut manifest.npm } else { &mut manifest.python };
    for name in edit.removed {
        section.remove_request(&if args.npm { name.clone() } else { normalized(name.trim()) })?;
    }
    let before = section.clone();
    let installer: Box<dyn Installer> = if args.npm {
        Box::new(npm::Npm { node: program, added: edit.added, removed: edit.removed, progress: &progress })
    } else {
        let specs = python_specs(edit, program)?;
        if specs.is_empty() && edit.removed.is_empty() {
            progress.warn(format_args!("no line names a package for this Python, so nothing was changed"));
            return Ok(());
        }
        Box::new(python::Pip::new(program, specs, &before, old.as_deref(), &progress))
    };
    let trial = Trial { language, config: args.config.as_deref(), state_dir: args.state_dir.as_deref(), old };
    let search = Search { sets: &sets, installer: &*installer, trial, before: &before, progress: &progress };
    let (set, after) = search.run(edit.force)?;
    let other_language: &[&str] = if args.npm { &python::CONTENTS } else { &npm::CONTENTS };
    set.hard_link(other_language)?;
    *section = after.clone();
    progress.step("Switching to the new set");
    sets.switch(set, &manifest)?;
    let named = installer.named();
    drop(installer);
    drop(progress);
    for (name, version) in after.from_system.iter().filter(|(name, _)| named.contains(*name)) {
        eprintln!("Jobs keep the system's {name} {}, which satisfies the request", version.escape_debug());
    }
    print_changes(&before, &after)
}

fn python_specs(edit: &Edit, python: &Path) -> Result<Vec<Spec>> {
    let mut specs: Vec<Spec> = Vec::new();
    for text in edit.added {
        let spec = Spec::parse(text)?;
        ensure!(specs.iter().all(|other| other.name != spec.name), "{} is named twice", quoted(&spec.name));
        specs.push(spec);
    }
    // Files may name a package more than once, and pip then satisfies every line.
    for file in edit.requirements_files {
        specs.extend(requirements::read(file, python)?);
    }
    // The manifest records a package's last spec, which must be the one with its extras.
    specs.sort_by_key(|spec| spec.requested.len());
    Ok(specs)
}

fn print_changes(before: &Section, after: &Section) -> Result<()> {
    let (before, after) = (&before.installed, &after.installed);
    for (mark, these, others) in [('-', before, after), ('+', after, before)] {
        for (name, version) in these.iter().filter(|(name, version)| others.get(*name) != Some(version)) {
            print(format_args!("{mark} {} {}", name.escape_debug(), version.escape_debug()))?;
        }
    }
    Ok(())
}

/// One line of `cordon packages list`.
#[derive(serde::Serialize)]
struct Row<'a> {
    kind: &'static str,
    name: &'a str,
    version: &'a str,
    /// False for a package that is installed only as a dependency.
    requested: bool,
}

fn list(config: &Config, args: &Args, json: bool) -> Result<()> {
    let Manifest { python, npm, .. } = Manifest::read(config.package_set().as_deref())?;
    let mut rows = Vec::new();
    for (kind, section, is_wanted) in [("python", &python, !args.npm), ("npm", &npm, !args.python)] {
        if !is_wanted {
            continue;
        }
        for (name, version) in &section.installed {
            rows.push(Row { kind, name, version, requested: section.requested.contains_key(name) });
        }
    }
    let from_system = if args.npm { Default::default() } else { python.from_system.clone() };
    if json {
        let mut listing = serde_json::json!({ "packages": rows });
        if !from_system.is_empty() {
            listing["from_system"] = serde_json::json!(from_system);
        }
        return print_json(&listing);
    }
    if rows.is_empty() && from_system.is_empty() {
        eprintln!(
            "{} has no packages; `cordon packages add` installs some",
            config.packages_dir()?.display()
        );
    }
    let width = rows
        .iter()
        .map(|row| row.name.len())
        .chain(from_system.keys().map(String::len))
        .max()
        .unwrap_or_default();
    for Row { kind, name, version, requested } in rows {
        let name = name.escape_debug().to_string();
        let note = if requested { "" } else { "  (dependency)" };
        print(format_args!("{kind:6}  {name:width$}  {}{note}", version.escape_debug()))?;
    }
    for (name, version) in from_system {
        print(format_args!("python  {name:width$}  {}  (the system's)", version.escape_debug()))?;
    }
    Ok(())
}
