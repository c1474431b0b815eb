//! A session's files.

use super::found::Found;
use crate::agent::protocol::{Entry, Listing};
use crate::http::body::{JsonBody, Named, Options, upload_of};
use crate::http::events::{self, SentEvent};
use crate::http::{BYTES, TAR};
use crate::job::Problem;
use crate::services::sessions::SessionPath;
use axum::Json;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

const CATEGORY: &str = "files";
/// A file is hostile, and a browser must never show it as a page of the API's origin.
const NEVER_A_PAGE: [(&str, &str); 1] = [("x-content-type-options", "nosniff")];

#[derive(Deserialize)]
pub struct FilePath {
    path: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PathQuery {
    /// By default the work folder.
    #[serde(default)]
    path: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListQuery {
    #[serde(default)]
    path: String,
    /// How many levels. By default 1.
    depth: Option<usize>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TreeQuery {
    #[serde(default)]
    path: String,
    /// With all that lies beneath it.
    #[serde(default)]
    recursive: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct NewFolder {
    path: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct Move {
    from: String,
    to: String,
}

/// Counts the request against the rates for files.
async fn admitted(found: Found) -> Result<Found, Problem> {
    found.sessions.admitter.admit(&found.caller, CATEGORY).await?;
    Ok(found)
}

pub async fn download(found: Found, Named(FilePath { path }): Named<FilePath>) -> Result<Response, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    let file = sessions.read_file(&caller, &open, &path).await?;
    let length = file.size.map(|size| [(header::CONTENT_LENGTH, size)]);
    Ok((length, [(header::CONTENT_TYPE, BYTES)], NEVER_A_PAGE, Body::from_stream(file.chunks))
        .into_response())
}

pub async fn upload(
    found: Found,
    Named(FilePath { path }): Named<FilePath>,
    body: Body,
) -> Result<StatusCode, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    sessions.write_file(&caller, &open, &path, upload_of(body)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn remove_file(
    found: Found,
    Named(FilePath { path }): Named<FilePath>,
) -> Result<StatusCode, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    sessions.remove_file(&caller, &open, &path).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn list(found: Found, Options(query): Options<ListQuery>) -> Result<Json<Listing>, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    let path = SessionPath::new("path", &query.path)?;
    sessions.list_folder(&caller, &open, path, query.depth.unwrap_or(1)).await.map(Json)
}

pub async fn remove(found: Found, Options(query): Options<TreeQuery>) -> Result<StatusCode, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    sessions.remove(&caller, &open, SessionPath::new("path", &query.path)?, query.recursive).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn stat(found: Found, Options(query): Options<PathQuery>) -> Result<Json<Entry>, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    sessions.stat(&caller, &open, SessionPath::new("path", &query.path)?).await.map(Json)
}

pub async fn make_folder(
    found: Found,
    JsonBody(folder): JsonBody<NewFolder>,
) -> Result<(StatusCode, Json<Entry>), Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    let entry = sessions.make_folder(&caller, &open, SessionPath::new("path", &folder.path)?).await?;
    Ok((StatusCode::CREATED, Json(entry)))
}

pub async fn rename(
    found: Found,
    JsonBody(Move { from, to }): JsonBody<Move>,
) -> Result<Json<Entry>, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    sessions
        .rename(&caller, &open, SessionPath::new("from", &from)?, SessionPath::new("to", &to)?)
        .await
        .map(Json)
}

pub async fn watch(found: Found, Options(query): Options<TreeQuery>) -> Result<Response, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    let changes =
        sessions.watch(&caller, &open, SessionPath::new("path", &query.path)?, query.recursive).await?;
    let started = stream::iter([Ok(SentEvent { name: "started", id: None, data: json!({}) })]);
    let changes = changes.map_ok(|change| SentEvent { name: "change", id: None, data: json!(change) });
    Ok(events::send_all(started.chain(changes), sessions.queue.clone()))
}

pub async fn pack(found: Found, Options(query): Options<PathQuery>) -> Result<Response, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    let chunks = sessions.pack_folder(&caller, &open, SessionPath::new("path", &query.path)?).await?;
    Ok(([(header::CONTENT_TYPE, TAR)], NEVER_A_PAGE, Body::from_stream(chunks)).into_response())
}

pub async fn unpack(
    found: Found,
    Options(query): Options<PathQuery>,
    body: Body,
) -> Result<StatusCode, Problem> {
    let Found { sessions, caller, open } = admitted(found).await?;
    sessions.unpack_folder(&caller, &open, SessionPath::new("path", &query.path)?, upload_of(body)).await?;
    Ok(StatusCode::NO_CONTENT)
}
