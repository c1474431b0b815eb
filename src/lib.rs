//! cordon runs untrusted code on Linux under namespaces, cgroup limits, Landlock and seccomp.
//!
//! Its interfaces are the command line and the HTTP API; the library only holds the program.

// Each module imports only from those listed after it.
mod cli;

mod gateway;

mod loader;

mod disk_helper;

mod api;

mod http;

mod services;

mod tools;

mod budget;

mod guard;

mod layers;

mod usage;

mod grading;

mod egress;

mod audit;

mod store;

mod runner;

mod shares;

mod proof;

mod reload_report;

mod state_file;

mod settings;

mod disk;

mod confinement;

mod host;

mod init;

mod agent;

mod archive;

mod async_channel;

mod memory_file;

mod config;

mod policy;

mod runtime;

mod environment;

mod document;

mod job;

mod log;

/// Runs the `cordon` command line on this process's arguments. Call it before starting any thread.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
