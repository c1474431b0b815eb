//! `cordon schema`

use crate::document::schema_of;
use anyhow::Result;

#[derive(Clone, Copy, clap::ValueEnum)]
enum FileKind {
    Config,
    Runtime,
    Tool,
}

#[derive(clap::Args)]
pub struct Args {
    /// The kind of file
    #[arg(ignore_case = true)]
    name: FileKind,
}

pub fn main(args: Args) -> Result<u8> {
    super::print_json(&match args.name {
        FileKind::Config => schema_of::<crate::config::Config>("cordon's configuration"),
        FileKind::Runtime => schema_of::<crate::runtime::Definition>("A cordon runtime"),
        FileKind::Tool => schema_of::<crate::tools::Definition>("A cordon tool"),
    })?;
    Ok(0)
}
