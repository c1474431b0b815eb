//! `cordon audit`

mod filter;
mod location;
mod show;
mod verify;

use super::output::print;
use crate::audit::PublicKey;
use crate::document::escape_for_terminal;
use anyhow::{Context, Result, anyhow};
use location::Location;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Find every edited or removed line, and check the signed checkpoints
    #[command(
        after_help = "Whoever can write the state folder can replace the log and its key together. To find \
                            that, keep the public key or the last hash somewhere else, and pass --key or --expect."
    )]
    Verify(verify::Args),
    /// Print the log, oldest line first
    Show(show::Args),
    /// Print the public key that checks the log's checkpoints
    Key(Location),
}

pub fn main(command: Command) -> Result<u8> {
    let outcome = match command {
        Command::Verify(args) => verify::main(&args),
        Command::Show(args) => show::main(&args).map(|()| 0),
        Command::Key(location) => print_key(&location).map(|()| 0),
    };
    // An error can quote a file under review, or its name.
    outcome.map_err(|error| anyhow!(escape_for_terminal(&format!("{error:#}"))))
}

fn print_key(location: &Location) -> Result<()> {
    let key = PublicKey::published_in(&location.log()?.folder)
        .context("there is no public key, which a daemon makes at its first start")?;
    print(key.pem())
}
