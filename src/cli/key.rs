//! `cordon key`

use super::output::{print, print_json};
use crate::config::{Expiry, KeyHash, check_label};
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
        /// What the audit log and the list of tenants call the key
        #[arg(long, value_parser = parse_name)]
        name: Option<String>,
        /// Its last day in UTC, such as 2030-01-31, or the time at which it ends, such as 2030-01-31T18:00:00Z
        #[arg(long, value_name = "DATE", value_parser = parse_expiry)]
        expires: Option<Expiry>,
    },
}

fn parse_name(text: &str) -> Result<String, String> {
    check_label(text)?;
    Ok(text.to_owned())
}

fn parse_expiry(text: &str) -> Result<Expiry, &'static str> {
    let expiry: Expiry = text.parse()?;
    if expiry.at <= jiff::Timestamp::now() {
        return Err("that is in the past, so the key would never work");
    }
    Ok(expiry)
}

pub fn main(Command::New { json, e2b, name, expires }: Command) -> Result<u8> {
    let key = if e2b { format!("e2b_{}", random_hex(20)) } else { new_key() };
    let hash = hex::encode(KeyHash::of(key.as_bytes()).0);
    if json {
        let mut made = serde_json::json!({ "key": key, "key_sha256": hash });
        if let Some(name) = name {
            made["name"] = name.into();
        }
        if let Some(expiry) = expires {
            made["expires"] = expiry.to_string().into();
        }
        print_json(&made)?;
        return Ok(0);
    }
    let instructions = if name.is_none() && expires.is_none() {
        format!("Add this to its [[tenant]], then reload:\n\nkey_sha256 = [\"{hash}\"]")
    } else {
        let table = key_table(name, &hash, expires);
        format!(
            "Add this at the end of its [[tenant]], or of its file in tenant_dir, then reload:\n\n{table}"
        )
    };
    print(format_args!("Give this key to the client. It is stored nowhere:\n\n{key}\n\n{instructions}"))?;
    Ok(0)
}

fn key_table(name: Option<String>, hash: &str, expires: Option<Expiry>) -> String {
    let mut lines = vec!["[[tenant.key]]".to_owned()];
    if let Some(name) = name {
        lines.push(format!("name = {}", toml::Value::String(name)));
    }
    lines.push(format!("sha256 = \"{hash}\""));
    if let Some(expiry) = expires {
        lines.push(format!("expires = {expiry}"));
    }
    lines.join("\n")
}
