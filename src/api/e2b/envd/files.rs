//! `/files`: the content of files, out of a sandbox and into it.

use super::account::{check_user, check_user_header, last_name, resolve};
use super::entry::is_folder;
use super::filesystem::admit;
use super::multipart::Form;
use crate::api::e2b::sandbox::Sandbox;
use crate::http::BYTES;
use crate::http::body::{Options, upload_of};
use crate::job::{Code, Problem, quoted};
use crate::services::sessions::{Chunks, Upload};
use axum::Json;
use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, HeaderName, header};
use axum::response::{IntoResponse, Response};
use flate2::write::MultiGzDecoder;
use futures_util::stream::{self, StreamExt};
use serde::Deserialize;
use serde_json::{Value, json};
use std::io::{self, Write};

const MOST_FILES: usize = 10_000;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct FileQuery {
    path: String,
    username: String,
}

async fn check(sandbox: &Sandbox, query: &FileQuery, headers: &HeaderMap) -> Result<(), Problem> {
    check_user(&query.username)?;
    check_user_header(headers)?;
    admit(sandbox).await
}

pub async fn download(
    sandbox: Sandbox,
    Options(query): Options<FileQuery>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    check(&sandbox, &query, &headers).await?;
    let path = resolve("path", &query.path)?;
    let file = match sandbox.sessions.read_file(&sandbox.caller, &sandbox.open, path.as_str()).await {
        Ok(file) => file,
        Err(problem)
            if problem.code == Code::NotFound && is_folder(&sandbox, path.as_str()).await? == Some(true) =>
        {
            return Err(Problem::invalid("path", format!("{} is a directory", quoted(path.as_str()))));
        }
        Err(problem) => return Err(problem),
    };
    let length = file.size.map(|size| [(header::CONTENT_LENGTH, size)]);
    // A file is hostile, and a browser must never show it as a page of the API's origin.
    let never_a_page = [(header::CONTENT_TYPE, BYTES), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    Ok((length, never_a_page, Body::from_stream(file.chunks)).into_response())
}

pub async fn upload(
    sandbox: Sandbox,
    Options(query): Options<FileQuery>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Vec<Value>>, Problem> {
    check(&sandbox, &query, &headers).await?;
    if headers.keys().any(|name| name.as_str().starts_with("x-metadata-")) {
        return Err(Problem::invalid(
            "metadata",
            "cordon stores none with a file; write the file without it",
        ));
    }
    let text_of =
        |name: HeaderName| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let mut body = upload_of(body);
    match text_of(header::CONTENT_ENCODING).to_ascii_lowercase().as_str() {
        "" | "identity" => {}
        "gzip" => body = Upload { announced_bytes: 0, chunks: decompressed(body.chunks) },
        _ => return Err(Problem::invalid("Content-Encoding", "give gzip, or none")),
    }
    let content_type = text_of(header::CONTENT_TYPE);
    if !content_type.to_ascii_lowercase().starts_with("multipart/") {
        return Ok(Json(vec![write(&sandbox, &query.path, body).await?]));
    }
    let mut form = Form::new(content_type, body.chunks)?;
    let mut written = Vec::new();
    while let Some((name, content)) = form.next_file().await? {
        if written.len() == MOST_FILES {
            return Err(Problem::invalid(
                "body",
                format!("has more than {MOST_FILES} files; send the rest apart"),
            ));
        }
        let path = match (query.path.is_empty(), written.is_empty()) {
            (true, _) => name.unwrap_or_default(),
            (false, true) => query.path.clone(),
            (false, false) => {
                return Err(Problem::invalid("path", "is for one file; leave it out to send several"));
            }
        };
        written.push(write(&sandbox, &path, content).await?);
    }
    if written.is_empty() {
        return Err(Problem::invalid("body", "has no part named `file`"));
    }
    Ok(Json(written))
}

async fn write(sandbox: &Sandbox, path: &str, content: Upload) -> Result<Value, Problem> {
    if path.is_empty() {
        return Err(Problem::invalid("path", "give it in the query, or as a part's file name"));
    }
    let path = resolve("path", path)?;
    match sandbox.sessions.write_file(&sandbox.caller, &sandbox.open, path.as_str(), content).await {
        Ok(()) => Ok(json!({ "name": last_name(path.as_str()), "path": path.as_str(), "type": "file" })),
        Err(problem) if problem.code == Code::TooLarge => Err(Problem::new(Code::DiskFull, problem.detail)),
        Err(problem) => Err(problem),
    }
}

/// Each write to the decoder gives some KiB at most, however well the data was compressed.
fn decompressed(compressed: Chunks) -> Chunks {
    let not_gzip =
        |error: io::Error| Problem::new(Code::Malformed, format!("body: it is no whole gzip data: {error}"));
    let next = move |state: Option<(Chunks, Bytes, MultiGzDecoder<Vec<u8>>)>| async move {
        let Some((mut compressed, mut unread, mut decoder)) = state else { return Ok(None) };
        while decoder.get_ref().is_empty() {
            if !unread.is_empty() {
                match decoder.write(&unread).map_err(not_gzip)? {
                    0 => return Err(not_gzip(io::ErrorKind::InvalidData.into())),
                    count => unread = unread.slice(count..),
                }
            } else if let Some(chunk) = compressed.next().await {
                unread = chunk?;
            } else {
                return Ok(Some((Bytes::from(decoder.finish().map_err(not_gzip)?), None)));
            }
        }
        let chunk = Bytes::from(std::mem::take(decoder.get_mut()));
        Ok::<_, Problem>(Some((chunk, Some((compressed, unread, decoder)))))
    };
    stream::try_unfold(Some((compressed, Bytes::new(), MultiGzDecoder::new(Vec::new()))), next).boxed()
}
