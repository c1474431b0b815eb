//! The file tools. A path is opened inside the session's cell, beneath its work folder's descriptor.

use super::call::{CallError, ToolCall};
use crate::job::{Code, MAX_FILES, MIB, WorkPath, decode_base64};
use crate::layers::TaskKind;
use crate::runtime::DEFAULT_LANGUAGE;
use crate::services::environments::default_runtimes;
use crate::services::sessions::{Download, OpenSession, SessionRequest};
use crate::tools::{BuiltIn, Failure, ToolErrorKind};
use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::TryStreamExt;
use serde_json::{Value, json};
use std::sync::Arc;

const MAX_BYTES: u64 = 10 * MIB;

fn too_large() -> CallError {
    Failure::new(
        ToolErrorKind::TooLarge,
        format!(
            "The file tools take files of at most {MAX_BYTES} bytes (10 MB); use run_code for larger ones."
        ),
    )
    .into()
}

impl ToolCall {
    pub(super) async fn use_files(self: Arc<Self>, which: BuiltIn) -> Result<Value, CallError> {
        let given = self.text("path").unwrap_or_default();
        // Code sees the folder as /work, and models repeat that.
        let given = given.strip_prefix("/work/").unwrap_or(given);
        let path = match which {
            BuiltIn::ListFiles if matches!(given, "" | "." | "./" | "/work") => None,
            BuiltIn::ListFiles => Some(WorkPath::new(given.strip_suffix('/').unwrap_or(given))),
            _ => Some(WorkPath::new(given)),
        };
        let path = path.transpose().map_err(|why| Failure::field("path", why))?;
        let content = match (self.text("content").unwrap_or_default(), self.text("encoding")) {
            (encoded, Some("base64")) => {
                decode_base64(encoded).map_err(|why| Failure::field("content", why))?
            }
            (text, _) => text.into(),
        };
        if content.len() as u64 > MAX_BYTES {
            return Err(too_large());
        }
        // Only a write starts a session that does not exist yet.
        let mut opening = None;
        if matches!(which, BuiltIn::WriteFile | BuiltIn::AppendFile) {
            let settings = self.jobs.runner.settings();
            let python = default_runtimes(&settings, &self.caller)?.get(DEFAULT_LANGUAGE).ok();
            opening = Some(SessionRequest {
                language: python.map(|python| python.name.clone()),
                ..SessionRequest::default()
            });
        }
        let (open, _) = self
            .sessions
            .find_or_open(
                &self.caller,
                self.conversation.scope(),
                self.text("session").unwrap_or_default(),
                opening,
            )
            .await?;
        let call = self.clone();
        // Models make calls in parallel, and expect them to take effect in their order.
        let turn = open.take_turn().await;
        let work = async move {
            let _turn = turn;
            let outcome = match (which, path) {
                (BuiltIn::ReadFile, Some(path)) => {
                    call.read(&open, &path).await.map(|bytes| shown(&path, bytes))
                }
                (BuiltIn::WriteFile | BuiltIn::AppendFile, Some(path)) => {
                    call.write(&open, path, content, which == BuiltIn::AppendFile).await
                }
                (_, folder) => call.list(&open, folder).await,
            };
            (outcome, None)
        };
        self.submit_task(TaskKind::InSession, Box::pin(work)).await
    }

    async fn read(&self, open: &Arc<OpenSession>, path: &WorkPath) -> Result<Vec<u8>, CallError> {
        contents(self.sessions.read_file(&self.caller, open, path.as_str()).await?).await
    }

    async fn write(
        &self,
        open: &Arc<OpenSession>,
        path: WorkPath,
        content: Vec<u8>,
        append: bool,
    ) -> Result<Value, CallError> {
        let mut whole = Vec::new();
        if append {
            match self.sessions.read_file(&self.caller, open, path.as_str()).await {
                Err(problem) if problem.code == Code::NotFound => {}
                found => whole = contents(found?).await?,
            }
        }
        whole.extend(content);
        let size = whole.len() as u64;
        if size > MAX_BYTES {
            return Err(too_large());
        }
        self.sessions.write_file(&self.caller, open, path.as_str(), whole.into()).await?;
        Ok(json!({ "path": path, "size": size }))
    }

    async fn list(&self, open: &Arc<OpenSession>, folder: Option<WorkPath>) -> Result<Value, CallError> {
        let mut files = self.sessions.work_files(&self.caller, open).await?;
        let truncated = files.len() > MAX_FILES;
        files.retain(|file| {
            folder.as_ref().is_none_or(|folder| std::path::Path::new(&file.path).starts_with(folder.as_str()))
        });
        files.sort_by(|a, b| a.path.cmp(&b.path));
        files.truncate(MAX_FILES);
        Ok(json!({ "files": files, "truncated": truncated }))
    }
}

async fn contents(mut file: Download) -> Result<Vec<u8>, CallError> {
    if file.size.is_none_or(|size| size > MAX_BYTES) {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    while let Some(chunk) = file.chunks.try_next().await? {
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

fn shown(path: &WorkPath, bytes: Vec<u8>) -> Value {
    let size = bytes.len();
    let (encoding, content) = String::from_utf8(bytes)
        .map_or_else(|error| ("base64", STANDARD.encode(error.as_bytes())), |text| ("utf-8", text));
    json!({ "path": path, "size": size, "encoding": encoding, "content": content })
}
