//! `cordon mcp`: the daemon's own supervisor and gateway, for one client on stdio.

use super::daemon::{DaemonFlags, Serves, serve};
use super::sandbox::SandboxArgs;
use crate::config::Toolset;
use anyhow::{Result, ensure};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// Which tools to offer
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    toolset: Toolset,
    /// A folder for the workspace toolset to work in. The model can change and delete its files
    #[arg(long, value_name = "DIR")]
    project: Option<PathBuf>,
    /// Whose role, quotas and egress list apply [default: the only one]
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Where to keep the audit log, the counts and the workspace's files [default: a folder that is removed at the end]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    sandbox: SandboxArgs,
}

pub fn main(args: Args) -> Result<u8> {
    let Args { toolset, project, tenant, state_dir, sandbox } = args;
    ensure!(project.is_none() || toolset == Toolset::Workspace, "--project needs --toolset workspace");
    let project = project.map(std::path::absolute).transpose()?;
    let serves = Serves::Stdio { tenant, toolset, project, keeps_files: state_dir.is_some() };
    let scratch = tempfile::Builder::new().prefix("cordon-mcp-").tempdir()?;
    let state_dir = Some(state_dir.unwrap_or(scratch.path().join("state")));
    serve(&DaemonFlags { sandbox, state_dir, serves })
}
