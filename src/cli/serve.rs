//! `cordon serve`

use super::daemon::{DaemonFlags, Serves, serve};
use super::sandbox::SandboxArgs;
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// The TCP address [default, unless there is a socket: 127.0.0.1:8700]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The Unix socket
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Where the daemon keeps its state [default: /var/lib/cordon for root, else ~/.local/state/cordon]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    sandbox: SandboxArgs,
}

pub fn main(args: Args) -> Result<u8> {
    let serves = Serves::Listeners { listen: args.listen, socket: args.socket };
    serve(&DaemonFlags { sandbox: args.sandbox, state_dir: args.state_dir, serves })
}
