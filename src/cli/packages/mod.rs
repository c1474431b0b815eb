//! `cordon packages`

mod npm;
mod python;
mod sets;

pub(super) use npm::{KNOWN_FAILURES as NPM_FAILURES, npm_script};
pub(super) use python::KNOWN_FAILURES as PIP_FAILURES;
pub(super) use sets::seal;

use super::output::{print, print_json};
use super::progress::Progress;
use crate::config::Config;
use crate::runtime::{Runtimes, Sources};
use anyhow::Result;
use sets::{Edit, Manifest, SetStore};
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Install packages for jobs, or change their versions
    #[command(
        after_help = "No package's install code is run, so a Python package needs a wheel. pip's and npm's \
                            own settings choose the index. A running daemon notices within seconds."
    )]
    Add {
        /// A name, with versions as pip or npm writes them; or a .whl or .tgz file
        #[arg(required = true, value_name = "PACKAGE")]
        specs: Vec<String>,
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
        #[command(flatten)]
        args: Args,
    },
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

pub fn main(command: Command) -> Result<u8> {
    let (Command::Add { args, .. } | Command::List { args, .. } | Command::Remove { args, .. }) = &command;
    let mut config = super::config::load(args.config.as_deref())?;
    config.server.state_dir = args.state_dir.clone().or(config.server.state_dir.take());
    match &command {
        Command::Add { specs, .. } => edit(&config, args, &Edit::Add(specs)),
        Command::Remove { names, .. } => edit(&config, args, &Edit::Remove(names)),
        Command::List { json, .. } => list(&config, args, *json),
    }?;
    Ok(0)
}

fn edit(config: &Config, args: &Args, edit: &Edit) -> Result<()> {
    let language = if args.npm { "javascript" } else { "python" };
    let runtimes = Runtimes::load(&Sources { only: Some(language), ..config.runtime_sources() })?;
    let program = &runtimes.get(language)?.program;
    let progress = Progress::new();
    let sets = SetStore::lock(&config.packages_dir()?, &progress)?;
    let change = sets.begin()?;
    let mut manifest = Manifest::read(change.old.as_deref())?;
    let section = if args.npm { &mut manifest.npm } else { &mut manifest.python };
    let before = section.installed.clone();
    if args.npm {
        npm::edit(program, edit, section, &change, &progress)?;
        change.hard_link(&python::CONTENTS)?;
    } else {
        python::edit(program, edit, section, &change, &progress)?;
        change.hard_link(&npm::CONTENTS)?;
    }
    let after = section.installed.clone();
    progress.step("Switching to the new set");
    sets.switch(change, &manifest)?;
    drop(progress);
    for (mark, these, others) in [('-', &before, &after), ('+', &after, &before)] {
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
    if json {
        return print_json(&serde_json::json!({ "packages": rows }));
    }
    if rows.is_empty() {
        eprintln!(
            "{} has no packages; `cordon packages add` installs some",
            config.packages_dir()?.display()
        );
    }
    let width = rows.iter().map(|row| row.name.len()).max().unwrap_or_default();
    for Row { kind, name, version, requested } in rows {
        let name = name.escape_debug().to_string();
        let note = if requested { "" } else { "  (dependency)" };
        print(format_args!("{kind:6}  {name:width$}  {}{note}", version.escape_debug()))?;
    }
    Ok(())
}
