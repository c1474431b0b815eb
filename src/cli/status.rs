//! `cordon status`

use super::client::{Call, ClientArgs, print_json, print_table, text_of};
use anyhow::{Result, ensure};
use hyper::Method;
use serde_json::Value;

#[derive(clap::Args)]
pub struct Args {
    /// Print the daemon's whole answer as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: ClientArgs,
}

pub fn main(args: Args) -> Result<u8> {
    let daemon = args.client.daemon()?;
    let status = daemon.json(Call::new(Method::GET, &["status"]))?;
    ensure!(status["version"].is_string(), "{} is no cordon daemon; check CORDON_URL", daemon.address());
    if args.json {
        print_json(&status)?;
        return Ok(0);
    }
    let queue = &status["queue"];
    let pools = status["pools"].as_array().into_iter().flatten();
    let ready_cells = pools.filter_map(|pool| pool["ready"].as_u64()).fold(0, u64::saturating_add);
    let rows = [
        ("daemon", format!("cordon {} at {}", text_of(&status["version"]), daemon.address())),
        ("jobs", format!("{} running, {} waiting", text_of(&queue["running"]), text_of(&queue["waiting"]))),
        ("sessions", text_of(&status["sessions"])),
        ("ready cells", ready_cells.to_string()),
        ("store", store(&status["store"])),
        ("breakers", breakers(&status["breakers"])),
        ("last reload", last_reload(&status["config"]["last_reload"])),
    ];
    print_table(&rows.map(|(name, value)| vec![name.to_owned(), value]))?;
    Ok(0)
}

fn store(store: &Value) -> String {
    let mut words =
        vec![text_of(&store["kind"]), if store["ok"] == true { "ok" } else { "failing" }.to_owned()];
    words.extend(store["conditions"].as_array().into_iter().flatten().map(text_of));
    words.join(", ")
}

fn breakers(states: &Value) -> String {
    let tripped = states.as_object().into_iter().flatten().filter(|(_, state)| state["state"] != "closed");
    let tripped: Vec<_> = tripped
        .map(|(language, state)| {
            format!("{} {}", text_of(&language.as_str().into()), text_of(&state["state"]))
        })
        .collect();
    if tripped.is_empty() { "all closed".to_owned() } else { tripped.join(", ") }
}

fn last_reload(reload: &Value) -> String {
    let at = text_of(&reload["at"]);
    match (reload["ok"].as_bool(), &reload["error"]) {
        (None, _) => "none".to_owned(),
        (Some(true), _) => format!("ok, at {at}"),
        (Some(false), Value::Null) => format!("refused, at {at}"),
        (Some(false), error) => format!("refused, at {at}: {}", text_of(error)),
    }
}
