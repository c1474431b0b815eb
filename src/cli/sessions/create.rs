//! `cordon sessions create`

use crate::cli::client::{Daemon, print_json, text_of};
use crate::cli::job_args::parse_pair;
use crate::cli::output::print;
use crate::config::units;
use anyhow::Result;
use serde_json::json;
use std::collections::BTreeMap;

#[derive(clap::Args)]
pub struct Args {
    /// The default language of its runs [default: python]
    #[arg(short, long, value_name = "LANG")]
    language: Option<String>,
    /// The policy [default: default]
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// One of the daemon's environments [default: the tenant's]
    #[arg(long, value_name = "NAME")]
    environment: Option<String>,
    /// Memory [default: the daemon's]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    memory: Option<u64>,
    /// Space for files [default: the daemon's]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    disk: Option<u64>,
    /// Where its files are kept [default: memory]
    #[arg(long, value_parser = ["memory", "disk"])]
    storage: Option<String>,
    /// How long it lasts without a request [default: the daemon's]
    #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
    idle: Option<u64>,
    /// A variable for its processes
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    env: Vec<(String, String)>,
    /// A label to find it by
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_pair)]
    label: Vec<(String, String)>,
    /// Print the whole session as JSON
    #[arg(long)]
    json: bool,
}

pub fn main(daemon: &Daemon, args: Args) -> Result<u8> {
    let request = json!({
        "language": args.language,
        "policy": args.policy,
        "environment": args.environment,
        "limits": { "memory_mb": args.memory, "disk_mb": args.disk },
        "storage": args.storage,
        "idle_ms": args.idle,
        "env": BTreeMap::from_iter(args.env),
        "labels": BTreeMap::from_iter(args.label),
    });
    let session = daemon.post(&["sessions"], &request)?;
    if args.json {
        print_json(&session)?;
    } else {
        print(text_of(&session["id"]))?;
    }
    Ok(0)
}
