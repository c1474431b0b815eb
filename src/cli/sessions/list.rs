//! `cordon sessions list`

use crate::cli::client::{Call, Daemon, print_json, print_table, text_of};
use crate::cli::output::note;
use anyhow::{Context, Result, ensure};
use hyper::Method;
use serde_json::{Value, json};
use std::collections::HashSet;

#[derive(clap::Args)]
pub struct Args {
    /// Those of all tenants. It needs an admin's key
    #[arg(long)]
    all: bool,
    /// Only those with this label. It can be given several times
    #[arg(long, value_name = "KEY[=VALUE]", conflicts_with = "all")]
    label: Vec<String>,
    /// Print {"sessions": […]}, with every field
    #[arg(long)]
    json: bool,
}

pub fn main(daemon: &Daemon, args: Args) -> Result<u8> {
    let sessions = all_pages(daemon, &args)?;
    if args.json {
        print_json(&json!({ "sessions": sessions }))?;
        return Ok(0);
    }
    let mut fields = vec!["id", "state", "language", "created_at", "expires_at", "labels"];
    if args.all {
        fields.insert(1, "tenant");
    }
    let mut rows = vec![fields.iter().map(|field| field.trim_end_matches("_at").to_uppercase()).collect()];
    for session in &sessions {
        rows.push(fields.iter().map(|field| cell(&session[*field])).collect());
    }
    print_table(&rows)?;
    Ok(0)
}

fn cell(value: &Value) -> String {
    let Value::Object(labels) = value else { return text_of(value) };
    let pair =
        |(key, value): (&String, &Value)| format!("{}={}", text_of(&key.as_str().into()), text_of(value));
    labels.iter().map(pair).collect::<Vec<_>>().join(",")
}

fn all_pages(daemon: &Daemon, args: &Args) -> Result<Vec<Value>> {
    let path: &[&str] = if args.all { &["admin", "sessions"] } else { &["sessions"] };
    let mut sessions = Vec::new();
    let mut cursors = HashSet::new();
    let mut after: Option<String> = None;
    loop {
        let mut query: Vec<_> = args.label.iter().map(|label| ("label", label.as_str())).collect();
        query.extend(after.as_deref().map(|cursor| ("after", cursor)));
        let mut page = daemon.json(Call { query: &query, ..Call::new(Method::GET, path) })?;
        let listed = page.get_mut("sessions").and_then(Value::as_array_mut);
        sessions.append(listed.context("the answer lists no sessions; check CORDON_URL")?);
        if page["unanswered"].as_array().is_some_and(|nodes| !nodes.is_empty()) {
            note(format_args!(
                "The sessions of these nodes are missing, since they did not answer: {}",
                text_of(&page["unanswered"])
            ));
        }
        let Some(next) = page["next"].as_str() else { return Ok(sessions) };
        ensure!(cursors.insert(next.to_owned()), "the daemon gave the same page twice");
        after = Some(next.to_owned());
    }
}
