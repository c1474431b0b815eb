//! `/v1/sessions`

use crate::http::body::{JsonBody, Named, next_chunk};
use crate::http::{RouterState, reply};
use crate::job::{Problem, WorkPath};
use crate::layers::{Admitter, Caller};
use crate::services::Jobs;
use crate::services::job_events::Follower;
use crate::services::sessions::{OpenSession, SessionCode, SessionRequest, Sessions, Upload};
use axum::body::{Body, HttpBody};
use axum::extract::{FromRef, FromRequestParts, State};
use axum::http::{StatusCode, request::Parts};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use futures_util::stream;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;

const FILES_CATEGORY: &str = "files";
const CHUNK_BYTES: usize = 256 * 1024;

#[derive(Serialize, JsonSchema)]
pub struct SessionView {
    id: String,
    language: String,
    /// It expires after this long without a request.
    idle_ms: u64,
}

#[derive(Deserialize)]
struct Names {
    id: String,
    path: Option<String>,
}

/// The session that the path names, and the file in it.
pub struct FoundSession {
    caller: Caller,
    open: Arc<OpenSession>,
    path: Option<String>,
    admitter: Arc<Admitter>,
}

impl FromRequestParts<RouterState> for FoundSession {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &RouterState) -> Result<Self, Problem> {
        let Named(Names { id, path }) = Named::from_request_parts(parts, state).await?;
        let caller: Caller =
            parts.extensions.remove().ok_or_else(|| Problem::fault("the request has no caller"))?;
        let sessions: Arc<Sessions> = FromRef::from_ref(state);
        let open = sessions.find(&caller, &id, parts.uri.path()).await?;
        Ok(Self { caller, open, path, admitter: FromRef::from_ref(state) })
    }
}

impl FoundSession {
    /// Checks the file's path, and counts the request against the rates for files.
    async fn admit_file(&self) -> Result<WorkPath, Problem> {
        let path = WorkPath::new(self.path.as_deref().unwrap_or_default())
            .map_err(|why| Problem::invalid("path", why))?;
        self.admitter.admit(&self.caller, FILES_CATEGORY).await.map(|()| path)
    }
}

pub async fn open(
    State(sessions): State<Arc<Sessions>>,
    Extension(caller): Extension<Caller>,
    JsonBody(request): JsonBody<SessionRequest>,
) -> Response {
    let user = request.user.clone();
    let view = |open: Arc<OpenSession>| SessionView {
        id: open.id.clone(),
        language: open.job.language.clone(),
        idle_ms: open.idle.as_millis() as u64,
    };
    reply::for_user(
        user,
        sessions.open(caller, request, None).await.map(|open| (StatusCode::CREATED, Json(view(open)))),
    )
}

pub async fn close(State(sessions): State<Arc<Sessions>>, found: FoundSession) -> StatusCode {
    sessions.close(&found.open, "closed").await;
    StatusCode::NO_CONTENT
}

pub async fn run(
    State(jobs): State<Arc<Jobs>>,
    State(sessions): State<Arc<Sessions>>,
    FoundSession { caller, open, .. }: FoundSession,
    follower: Follower,
    JsonBody(request): JsonBody<SessionCode>,
) -> Result<Response, Problem> {
    let mut submission = sessions.prepare_run(&open, caller, request).await?;
    jobs.check_abuse(&submission)?;
    follower.watch(&mut submission.control);
    let submission = Arc::new(submission);
    Ok(reply::of_job(&submission, jobs.submit(submission.clone()).await))
}

pub async fn download(
    State(sessions): State<Arc<Sessions>>,
    found: FoundSession,
) -> Result<Response, Problem> {
    let file = sessions.open_file(&found.open, found.admit_file().await?).await?;
    let size = file.metadata().map_err(Problem::fault)?.len();
    // A file with holes can be far larger than the disk.
    if size > found.open.job.limits.disk_mb * crate::job::MIB {
        return Err(Problem::too_large(
            "path",
            format_args!("has {size} bytes, more than the session's limits.disk_mb"),
        ));
    }
    let content = ReaderStream::with_capacity(tokio::fs::File::from_std(file).take(size), CHUNK_BYTES);
    let headers =
        [("content-type", "application/octet-stream".to_owned()), ("content-length", size.to_string())];
    Ok((headers, Body::from_stream(content)).into_response())
}

pub async fn upload(
    State(sessions): State<Arc<Sessions>>,
    found: FoundSession,
    body: Body,
) -> Result<StatusCode, Problem> {
    let path = found.admit_file().await?;
    let announced_bytes = body.size_hint().lower();
    let chunks = stream::try_unfold(body, |mut body| async move {
        let chunk = next_chunk(&mut body).await?;
        Ok(chunk.map(|chunk| (chunk, body)))
    });
    let upload = Upload { announced_bytes, chunks: Box::pin(chunks) };
    sessions.write_file(found.open, path, upload).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn remove(
    State(sessions): State<Arc<Sessions>>,
    found: FoundSession,
) -> Result<StatusCode, Problem> {
    sessions.remove_file(&found.open, found.admit_file().await?).await.map(|()| StatusCode::NO_CONTENT)
}
