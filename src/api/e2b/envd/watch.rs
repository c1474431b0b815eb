//! The changes in a folder, as envd's events.

use super::account::{last_name, resolve};
use super::connect::{Framed, Messages, Pacing};
use super::entry::describe;
use super::filesystem::admit;
use crate::agent::protocol::{Change, ChangeKind, UPLOAD_PREFIX};
use crate::api::e2b::sandbox::Sandbox;
use crate::job::{Code, Problem};
use crate::services::sessions::SessionPath;
use axum::response::Response;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use serde::Deserialize;
use serde_json::{Value, json};

const CREATE: &str = "EVENT_TYPE_CREATE";
const WRITE: &str = "EVENT_TYPE_WRITE";
const REMOVE: &str = "EVENT_TYPE_REMOVE";
const RENAME: &str = "EVENT_TYPE_RENAME";
const CHMOD: &str = "EVENT_TYPE_CHMOD";

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Watch {
    path: String,
    recursive: bool,
    include_entry: bool,
}

pub async fn stream(
    sandbox: Sandbox,
    pacing: Pacing,
    Framed(request): Framed<Watch>,
) -> Result<Response, Problem> {
    let events = events(&sandbox, request).await?.map_ok(|event| json!({ "filesystem": event }));
    let messages = stream::iter([Ok(json!({ "start": {} }))]).chain(events).boxed();
    Ok(pacing.respond(sandbox, messages, json!({ "keepalive": {} })))
}

pub async fn events(sandbox: &Sandbox, request: Watch) -> Result<Messages, Problem> {
    admit(sandbox).await?;
    let path = resolve("path", &request.path)?;
    let root = path.as_str().to_owned();
    let changes = sandbox.sessions.watch(&sandbox.caller, &sandbox.open, path, request.recursive).await?;
    let mut translator = Translator::default();
    let typed = changes.and_then(move |change| {
        let events = translator.types_of(&change).map(|types| {
            types.iter().map(|event_type| Ok((change.path.clone(), *event_type))).collect::<Vec<_>>()
        });
        std::future::ready(events.map(stream::iter))
    });
    let (sandbox, include_entry) = (sandbox.clone(), request.include_entry);
    let events = typed.try_flatten().and_then(move |(path, event_type)| {
        event(sandbox.clone(), root.clone(), path, event_type, include_entry)
    });
    Ok(events.boxed())
}

async fn event(
    sandbox: Sandbox,
    root: String,
    path: String,
    event_type: &'static str,
    include_entry: bool,
) -> Result<Value, Problem> {
    let place = SessionPath::new("path", &path)?;
    let name = path.strip_prefix(&root).unwrap_or(&path).trim_start_matches('/');
    let mut event = json!({ "name": name, "type": event_type });
    // It may be gone already.
    if include_entry
        && ![REMOVE, RENAME].contains(&event_type)
        && let Ok(entry) = sandbox.sessions.stat(&sandbox.caller, &sandbox.open, place).await
    {
        event["entry"] = describe(&sandbox, entry).await?;
    }
    Ok(event)
}

/// Shows an upload as the plain write that it is in envd.
///
/// A session writes an upload to a file with no name, which the kernel reports as `#INODE`. It sets that file's mode
/// if it replaces another, links it as [`UPLOAD_PREFIX`] and the inode, and renames it.
#[derive(Default)]
struct Translator {
    /// The inode of the latest upload that replaces a file.
    replacing: String,
    /// For the next change, if that is the new name of an upload.
    upload_types: Option<&'static [&'static str]>,
}

impl Translator {
    fn types_of(&mut self, change: &Change) -> Result<&'static [&'static str], Problem> {
        let inode_after = |prefix: &str| {
            let rest = last_name(&change.path).strip_prefix(prefix)?;
            rest.parse::<u64>().is_ok().then_some(rest)
        };
        if let Some(inode) = inode_after(UPLOAD_PREFIX) {
            if matches!(change.kind, ChangeKind::Rename) {
                let is_replacing = std::mem::take(&mut self.replacing) == inode;
                self.upload_types = Some(if is_replacing { &[WRITE] } else { &[CREATE, WRITE] });
            }
            return Ok(&[]);
        }
        Ok(match (change.kind, inode_after("#")) {
            (ChangeKind::Write, Some(_)) => &[],
            (ChangeKind::Chmod, Some(inode)) => {
                inode.clone_into(&mut self.replacing);
                &[]
            }
            (ChangeKind::Create, _) => self.upload_types.take().unwrap_or(&[CREATE]),
            (ChangeKind::Write, None) => &[WRITE],
            (ChangeKind::Chmod, None) => &[CHMOD],
            (ChangeKind::Remove, _) => &[REMOVE],
            (ChangeKind::Rename, _) => &[RENAME],
            (ChangeKind::Overflow, _) => {
                let detail =
                    "changes came faster than they were read, and some were lost; watch the folder again";
                return Err(Problem::new(Code::QuotaExceeded, detail));
            }
        })
    }
}
