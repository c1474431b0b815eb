//! `cordon mcp`: the daemon's own supervisor and gateway, for one client on stdio.

use super::daemon::{DaemonFlags, Serves, serve};
use super::sandbox::SandboxArgs;
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// Whose role, quotas and egress list apply [default: the only one]
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Where to keep the audit log and the counts [default: a folder that is removed at the end]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    sandbox: SandboxArgs,
}

pub fn main(args: Args) -> Result<u8> {
    let scratch = tempfile::Builder::new().prefix("cordon-mcp-").tempdir()?;
    let state_dir = Some(args.state_dir.unwrap_or(scratch.path().join("state")));
    serve(&DaemonFlags { sandbox: args.sandbox, state_dir, serves: Serves::Stdio { tenant: args.tenant } })
}
