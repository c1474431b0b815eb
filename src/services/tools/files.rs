//! The file tools. A path is opened inside the session's cell, beneath its work folder's descriptor.

use super::call::{CallError, ToolCall};
use crate::init::{FileOperation, ListedFile};
use crate::job::{Code, MAX_FILES, MIB, Problem, WorkPath, decode_base64};
use crate::layers::TaskKind;
use crate::runtime::DEFAULT_LANGUAGE;
use crate::services::sessions::{CellGuard, OpenSession};
use crate::tools::{BuiltIn, Failure, ToolErrorKind};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use std::io::Read;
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
        let language = match which {
            BuiltIn::WriteFile | BuiltIn::AppendFile => Some(DEFAULT_LANGUAGE),
            _ => None,
        };
        let (open, _) = self
            .sessions
            .find_or_open(&self.caller, self.text("session").unwrap_or_default(), language, None)
            .await?;
        let call = self.clone();
        let mut cell = open.hold().await?;
        let work = async move {
            let outcome = match (which, path) {
                (BuiltIn::ReadFile, Some(path)) => {
                    call.read(&mut cell, &path).await.map(|bytes| shown(&path, bytes))
                }
                (BuiltIn::WriteFile | BuiltIn::AppendFile, Some(path)) => {
                    call.write(&open, &mut cell, path, content, which == BuiltIn::AppendFile).await
                }
                (_, folder) => call.list(&mut cell, folder).await,
            };
            (outcome, None)
        };
        self.submit_task(TaskKind::InSession, Box::pin(work)).await
    }

    async fn read(&self, cell: &mut CellGuard, path: &WorkPath) -> Result<Vec<u8>, CallError> {
        contents(self.sessions.perform(cell, FileOperation::Read, path).await?)
    }

    async fn write(
        &self,
        open: &OpenSession,
        cell: &mut CellGuard,
        path: WorkPath,
        content: Vec<u8>,
        append: bool,
    ) -> Result<Value, CallError> {
        let mut whole = Vec::new();
        if append {
            match self.sessions.perform(cell, FileOperation::Read, &path).await {
                Err(problem) if problem.code == Code::NotFound => {}
                found => whole = contents(found?)?,
            }
        }
        whole.extend(content);
        let size = whole.len() as u64;
        if size > MAX_BYTES {
            return Err(too_large());
        }
        self.sessions.upload(open, cell, &path, whole.into()).await?;
        Ok(json!({ "path": path, "size": size }))
    }

    async fn list(&self, cell: &mut CellGuard, folder: Option<WorkPath>) -> Result<Value, CallError> {
        let unused = WorkPath::new("-").map_err(Problem::fault)?;
        let listing = self
            .sessions
            .perform(cell, FileOperation::List, &unused)
            .await?
            .ok_or_else(|| Problem::fault("the cell gave no listing"))?;
        let mut files: Vec<ListedFile> =
            serde_json::from_reader(std::io::BufReader::new(listing)).map_err(Problem::fault)?;
        let truncated = files.len() > MAX_FILES;
        files.retain(|file| {
            folder.as_ref().is_none_or(|folder| std::path::Path::new(&file.path).starts_with(folder.as_str()))
        });
        files.sort_by(|a, b| a.path.cmp(&b.path));
        files.truncate(MAX_FILES);
        Ok(json!({ "files": files, "truncated": truncated }))
    }
}

fn contents(file: Option<std::fs::File>) -> Result<Vec<u8>, CallError> {
    let file = file.ok_or_else(|| Problem::fault("the cell opened no file"))?;
    let mut bytes = Vec::new();
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(Problem::fault)?;
    if bytes.len() as u64 > MAX_BYTES { Err(too_large()) } else { Ok(bytes) }
}

fn shown(path: &WorkPath, bytes: Vec<u8>) -> Value {
    let size = bytes.len();
    let (encoding, content) = String::from_utf8(bytes)
        .map_or_else(|error| ("base64", STANDARD.encode(error.as_bytes())), |text| ("utf-8", text));
    json!({ "path": path, "size": size, "encoding": encoding, "content": content })
}
