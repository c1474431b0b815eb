//! One call, with the session that it works in.

use super::reply::Reply;
use crate::job::Problem;
use crate::layers::TaskKind;
use crate::services::sessions::OpenSession;
use crate::services::tools::call::{CallError, ToolCall};
use futures_util::TryStreamExt;
use std::sync::Arc;

#[derive(Clone)]
pub struct Workspace {
    pub call: Arc<ToolCall>,
    pub open: Arc<OpenSession>,
}

impl Workspace {
    /// The argument of this name, which the tool's schema requires.
    pub fn argument(&self, name: &str) -> &str {
        self.call.text(name).unwrap_or_default()
    }

    /// Does `work` under the tool's rates and quotas.
    pub async fn submit(
        &self,
        work: impl Future<Output = Result<Reply, CallError>> + Send + 'static,
    ) -> Result<Reply, CallError> {
        let task = async move { (work.await, None) };
        self.call.submit_task(TaskKind::InSession, Box::pin(task)).await
    }

    /// `None` if the file has more than `most_bytes`.
    pub async fn read(&self, path: &str, most_bytes: u64) -> Result<Option<Vec<u8>>, Problem> {
        let mut file = self.call.sessions.read_file(&self.call.caller, &self.open, path).await?;
        let mut content = Vec::new();
        while let Some(chunk) = file.chunks.try_next().await? {
            content.extend_from_slice(&chunk);
            if content.len() as u64 > most_bytes {
                return Ok(None);
            }
        }
        Ok(Some(content))
    }

    pub async fn write(&self, path: &str, content: Vec<u8>) -> Result<(), Problem> {
        self.call.sessions.write_file(&self.call.caller, &self.open, path, content.into()).await
    }
}
