//! The calls on a sandbox's files and folders, but for watching.

use super::account::resolve;
use super::entry::{describe, is_folder};
use crate::agent::protocol::{Entry, MAX_ENTRIES};
use crate::api::e2b::sandbox::Sandbox;
use crate::http::body::JsonBody;
use crate::job::{Code, Problem, quoted};
use axum::Json;
use serde::Deserialize;
use serde_json::{Value, json};

const CATEGORY: &str = "files";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct OnePath {
    path: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct ListDir {
    path: String,
    /// 0 means 1.
    depth: usize,
}

#[derive(Deserialize)]
pub struct Move {
    source: String,
    destination: String,
}

/// Counts the request against the rates for files.
pub async fn admit(sandbox: &Sandbox) -> Result<(), Problem> {
    sandbox.sessions.admitter.admit(&sandbox.caller, CATEGORY).await?;
    Ok(())
}

async fn reply_with(sandbox: &Sandbox, entry: Entry) -> Result<Json<Value>, Problem> {
    Ok(Json(json!({ "entry": describe(sandbox, entry).await? })))
}

pub async fn stat(
    sandbox: Sandbox,
    JsonBody(OnePath { path }): JsonBody<OnePath>,
) -> Result<Json<Value>, Problem> {
    admit(&sandbox).await?;
    let entry = sandbox.sessions.stat(&sandbox.caller, &sandbox.open, resolve("path", &path)?).await?;
    reply_with(&sandbox, entry).await
}

pub async fn make_folder(
    sandbox: Sandbox,
    JsonBody(OnePath { path }): JsonBody<OnePath>,
) -> Result<Json<Value>, Problem> {
    admit(&sandbox).await?;
    let path = resolve("path", &path)?;
    let name = quoted(path.as_str());
    match is_folder(&sandbox, path.as_str()).await? {
        Some(true) => Err(Problem::new(Code::Conflict, format!("directory already exists: {name}"))),
        Some(false) => {
            Err(Problem::invalid("path", format!("{name}, or a part of it, exists and is not a directory")))
        }
        None => {
            let made = sandbox.sessions.make_folder(&sandbox.caller, &sandbox.open, path).await;
            // The SDKs take `already_exists` for success, and here it is a link that leads nowhere.
            let entry = made.map_err(|problem| match problem.code {
                Code::Conflict => Problem::new(Code::Invalid, problem.detail),
                _ => problem,
            })?;
            reply_with(&sandbox, entry).await
        }
    }
}

pub async fn rename(sandbox: Sandbox, JsonBody(request): JsonBody<Move>) -> Result<Json<Value>, Problem> {
    admit(&sandbox).await?;
    let (from, to) = (resolve("source", &request.source)?, resolve("destination", &request.destination)?);
    let entry = sandbox.sessions.rename(&sandbox.caller, &sandbox.open, from, to).await?;
    reply_with(&sandbox, entry).await
}

pub async fn remove(
    sandbox: Sandbox,
    JsonBody(OnePath { path }): JsonBody<OnePath>,
) -> Result<Json<Value>, Problem> {
    admit(&sandbox).await?;
    if path.is_empty() {
        return Err(Problem::invalid("path", "names nothing to remove"));
    }
    match sandbox.sessions.remove(&sandbox.caller, &sandbox.open, resolve("path", &path)?, true).await {
        Err(problem) if problem.code != Code::NotFound || sandbox.open.is_closed() => Err(problem),
        _ => Ok(Json(json!({}))),
    }
}

pub async fn list(sandbox: Sandbox, JsonBody(request): JsonBody<ListDir>) -> Result<Json<Value>, Problem> {
    admit(&sandbox).await?;
    let path = resolve("path", &request.path)?;
    let listing =
        sandbox.sessions.list_folder(&sandbox.caller, &sandbox.open, path, request.depth.max(1)).await?;
    // The reply has no way to say that it is incomplete.
    if listing.truncated {
        let why =
            format!("holds too much to list (at most {MAX_ENTRIES} entries); lower `depth`, or run `find`");
        return Err(Problem::invalid("path", why));
    }
    let mut entries = Vec::new();
    for entry in listing.entries {
        entries.push(describe(&sandbox, entry).await?);
    }
    Ok(Json(json!({ "entries": entries })))
}
