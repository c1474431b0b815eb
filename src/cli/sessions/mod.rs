//! `cordon sessions`

mod copy;
mod create;
mod exec;
mod header_limit;
mod id;
mod list;

use super::client::{Call, ClientArgs, Daemon, status_of};
use super::output::{note, shown};
use anyhow::Result;
use hyper::{Method, StatusCode};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the tenant's sessions, or for an admin, everyone's
    List(list::Args),
    /// Open a session, and print its id
    Create(create::Args),
    /// Run a command in a session, with this process's input and output
    Exec(exec::Args),
    /// Copy a file or a folder into a session, or out of one
    Cp(copy::Args),
    /// End sessions, and delete their files. An admin can name any tenant's
    Delete {
        /// The sessions
        #[arg(required = true, value_name = "ID", value_parser = id::parse)]
        ids: Vec<String>,
    },
}

impl Args {
    /// Whether the exit code is a remote command's, so that cordon's own failure needs another than 1.
    pub fn passes_exit_code(&self) -> bool {
        matches!(self.command, Command::Exec(_))
    }
}

pub fn main(args: Args) -> Result<u8> {
    let daemon = args.client.daemon()?;
    match args.command {
        Command::List(args) => list::main(&daemon, args),
        Command::Create(args) => create::main(&daemon, args),
        Command::Exec(args) => exec::main(daemon, args),
        Command::Cp(args) => copy::main(&daemon, args),
        Command::Delete { ids } => {
            let mut code = 0;
            for id in ids {
                if let Err(error) = delete(&daemon, &id) {
                    note(format_args!("cannot delete {}: {error:#}", shown(&id)));
                    code = 1;
                }
            }
            Ok(code)
        }
    }
}

fn delete(daemon: &Daemon, id: &str) -> Result<()> {
    let not_own = match daemon.send(Call::new(Method::DELETE, &["sessions", id])) {
        Err(error) if status_of(&error) == Some(StatusCode::NOT_FOUND) => error,
        other => return other.map(drop),
    };
    match daemon.send(Call::new(Method::DELETE, &["admin", "sessions", id])) {
        Err(error) if matches!(status_of(&error), Some(StatusCode::FORBIDDEN | StatusCode::NOT_FOUND)) => {
            Err(not_own)
        }
        other => other.map(drop),
    }
}
