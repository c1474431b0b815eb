//! The command line: one file for each subcommand.

mod audit;
mod config;
mod daemon;
mod delegation;
mod doctor;
mod env;
mod key;
mod locked_folder;
mod manual;
mod mcp;
mod mounted;
mod output;
mod packages;
mod policy;
mod progress;
mod reload;
mod run;
mod sandbox;
mod schema;
mod serve;
mod solo;

use clap::{CommandFactory, Parser, Subcommand};
use output::{print, print_json};
use privileged::supervisor::loading::DISK_HELPER;
use std::process::ExitCode;

/// Runs untrusted code under namespaces, cgroup limits, Landlock and seccomp.
#[derive(Parser)]
#[command(name = "cordon", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run one job, with no daemon
    Run(run::Args),
    /// Take jobs over HTTP and a Unix socket
    Serve(serve::Args),
    /// Have the running daemon load its files again, and wait for the outcome
    Reload(reload::Args),
    /// Offer the tools to an MCP client on stdin and stdout, with no daemon
    Mcp(mcp::Args),
    /// Try each layer and language on this host, and say how to mend what fails
    Doctor(doctor::Args),
    /// Audit, test, learn and convert policies
    Policy(policy::Args),
    /// Make, list and remove environments: named sets of libraries, or images
    #[command(subcommand)]
    Env(env::Command),
    /// Install Python and npm packages for jobs
    #[command(subcommand)]
    Packages(packages::Command),
    /// Make keys for tenants
    #[command(subcommand)]
    Key(key::Command),
    /// Check a configuration file
    #[command(subcommand)]
    Config(config::Command),
    /// Verify or print the audit log
    #[command(subcommand)]
    Audit(audit::Command),
    /// Print the JSON Schema of a kind of file, for editors
    Schema(schema::Args),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Manpages { folder: std::path::PathBuf },
    /// The daemon's unprivileged half, which `serve` starts
    #[command(hide = true)]
    Gateway,
    /// Reads the operator's files for a supervisor
    #[command(hide = true)]
    Loader {
        flags: String,
        #[arg(long)]
        reload: bool,
    },
}

pub fn main() -> ExitCode {
    // Before anything else is set up, since every cell starts as a copy of the factory's memory.
    if std::env::args_os().skip(1).eq([privileged::factory::ARGUMENT]) {
        return exit_code(privileged::factory::main(crate::init::serve).map(|()| 0), 1);
    }
    match std::env::args_os().nth(1).as_ref().and_then(|word| word.to_str()) {
        Some(DISK_HELPER) => return exit_code(crate::disk_helper::main().map(|()| 0), 1),
        Some(crate::agent::ARGUMENT) => return exit_code(crate::agent::main().map(|()| 0), 1),
        Some(env::FIND_LANGUAGES) => return exit_code(env::find_languages().map(|()| 0), 1),
        Some(env::unpacker::ARGUMENT) => return exit_code(env::unpacker::main().map(|()| 0), 1),
        _ => {}
    }
    let command = Cli::parse_from(delegation::arguments()).command;
    crate::log::start();
    if !matches!(command, Command::Gateway | Command::Loader { .. }) {
        crate::log::check_level();
    }
    if matches!(command, Command::Run(_) | Command::Serve(_) | Command::Mcp(_) | Command::Doctor(_))
        || matches!(&command, Command::Env(env::Command::Create(_)))
        || matches!(&command, Command::Policy(args) if args.builds_cells())
        || matches!(&command, Command::Packages(command) if command.builds_cells())
    {
        delegation::ensure_cgroup();
    }
    let on_error = match command {
        Command::Run(_) => run::SANDBOX_FAULT,
        Command::Policy(_) => policy::TROUBLE,
        _ => 1,
    };
    let outcome = match command {
        Command::Run(args) => run::main(args),
        Command::Serve(args) => serve::main(args),
        Command::Reload(args) => reload::main(args),
        Command::Mcp(args) => mcp::main(args),
        Command::Doctor(args) => doctor::main(args),
        Command::Policy(args) => policy::main(args),
        Command::Env(command) => env::main(command),
        Command::Packages(command) => packages::main(command),
        Command::Key(command) => key::main(command),
        Command::Config(command) => config::main(command),
        Command::Audit(command) => audit::main(command),
        Command::Schema(args) => schema::main(args),
        Command::Completions { shell } => manual::completions(Cli::command(), shell),
        Command::Manpages { folder } => manual::manpages(Cli::command(), &folder),
        Command::Gateway => crate::gateway::main().map(|()| 0),
        Command::Loader { flags, reload } => daemon::load(&flags, reload),
    };
    crate::log::flush();
    exit_code(outcome, on_error)
}

fn exit_code(outcome: anyhow::Result<u8>, on_error: u8) -> ExitCode {
    ExitCode::from(outcome.unwrap_or_else(|error| {
        eprintln!("cordon: {error:#}");
        on_error
    }))
}
