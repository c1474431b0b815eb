//! `cordon key`

use super::output::{print, print_json};
use crate::config::KeyHash;
use crate::job::{new_key, random_hex};
use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a key, and the hash of it that a tenant lists
    New {
        /// Print both as JSON
        #[arg(long)]
        json: bool,
        /// Begin it with `e2b_`, as E2B's older SDKs demand
        #[arg(long)]
        e2b: bool,
    },
}

pub fn main(Command::New { json, e2b }: Command) -> Result<u8> {
    let key = if e2b { format!("e2b_{}", random_hex(20)) } else { new_key() };
    let hash = hex::encode(KeyHash::of(key.as_bytes()).0);
    if json {
        print_json(&serde_json::json!({ "key": key, "key_sha256": hash }))?;
    } else {
        print(format_args!(
            "Give this key to the client. It is stored nowhere:\n\n{key}\n\nAdd this to its [[tenant]], then reload:\n\nkey_sha256 = [\"{hash}\"]"
        ))?;
    }
    Ok(0)
}
