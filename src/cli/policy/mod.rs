//! `cordon policy`

mod check;
mod context;
mod convert;
mod diff;
mod explain;
mod inspect;
mod learn;
mod recorder;
mod report;
mod sarif;

pub use context::TROUBLE;

use crate::document::escape_for_terminal;
use crate::policy::syscalls::Arch;
use crate::policy::{Faults, PolicySet};
use anyhow::{Result, anyhow};
use context::Context;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(
    after_help = "POLICY is a name or a file. The names gateway, init and unpacker give the policies of cordon's own processes. Exits with 1 for what a command looks for, and 2 for any other trouble."
)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    /// A configuration file, whose policy folder adds to the built-in names
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Each policy, its purpose, its count of allowed calls and its SHA-256
    List {
        /// The policies to list, each a name or a file [default: all that jobs can ask for]
        policies: Vec<String>,
    },
    /// Find errors, rules that never match, and risks that are not accepted
    Check(check::Args),
    /// The verdict on one call and the rule behind it, or a report on the whole policy
    Explain(explain::Args),
    /// What B allows or refuses differently from A, widenings first
    Diff(diff::Args),
    /// Replay every call and path on this kernel, and fail where it disagrees with the file
    Test(inspect::TestArgs),
    /// Run a program, and write a policy of the calls and paths that it used
    Learn(learn::Args),
    /// Write a policy as an OCI seccomp profile, or as raw BPF
    Export(convert::ExportArgs),
    /// Turn a Docker or OCI seccomp profile into a policy
    Import(convert::ImportArgs),
}

impl Args {
    pub fn builds_cells(&self) -> bool {
        matches!(self.command, Command::Learn(_))
    }
}

pub fn main(args: Args) -> Result<u8> {
    run(args).map_err(escaped)
}

/// An error may quote a file under review, whose text must not control the terminal.
fn escaped(error: anyhow::Error) -> anyhow::Error {
    let lines: Vec<String> = match error.downcast_ref::<Faults>() {
        Some(faults) => faults.0.iter().map(ToString::to_string).collect(),
        None => vec![format!("{error:#}")],
    };
    anyhow!(lines.iter().map(|line| escape_for_terminal(line)).collect::<Vec<_>>().join("\n"))
}

fn run(args: Args) -> Result<u8> {
    let config = super::config::load(args.config.as_deref())?;
    let arch = match &args.command {
        Command::Explain(args) => args.arch,
        Command::Export(args) => args.arch,
        _ => Arch::NATIVE,
    };
    let set = PolicySet::load(config.sandbox.policy_dir.as_deref())?.for_arch(arch);
    let context = Context { set, config, json: args.json };
    match args.command {
        Command::List { policies } => inspect::list(&context, &policies),
        Command::Check(args) => check::main(&context, &args),
        Command::Explain(args) => explain::main(&context, &args),
        Command::Diff(args) => diff::main(&context, &args),
        Command::Test(args) => inspect::test(&context, &args),
        Command::Learn(args) => learn::main(&context, &args),
        Command::Export(args) => convert::export(&context, &args),
        Command::Import(args) => convert::import(&context, &args),
    }
}
