//! `cordon env`

mod changes;
mod create;
mod daemon;
mod export;
mod image;
mod list;
mod requirements;
mod store_args;
mod trial;

pub use image::unpacker;
pub use trial::{FIND_LANGUAGES, find_languages};

use anyhow::Result;
use changes::LockedStore;
use store_args::StoreArgs;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build an environment from requirements or an image, or replace the one of that name
    Create(Box<create::Args>),
    /// Print the environments
    List {
        /// Print JSON, with every package's version
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        store: StoreArgs,
    },
    /// Print the record of an environment, from which `create --from-record` builds it again
    Export {
        /// Its name, as `list` prints it
        name: String,
        #[command(flatten)]
        store: StoreArgs,
    },
    /// Remove an environment. Jobs and sessions that have it keep it until they end
    Remove {
        /// Its name, as `list` prints it
        name: String,
        #[command(flatten)]
        store: StoreArgs,
    },
    /// Delete the files of replaced and removed environments that nothing uses any more
    Prune(StoreArgs),
}

pub fn main(command: Command) -> Result<u8> {
    match command {
        Command::Create(args) => create::main(&args),
        Command::List { json, store } => list::main(&store.load()?, json),
        Command::Export { name, store } => export::main(&store.load()?, &name),
        Command::Remove { name, store } => LockedStore::open(&store.load()?)?.remove(&name),
        Command::Prune(store) => LockedStore::open(&store.load()?)?.prune(),
    }?;
    Ok(0)
}
