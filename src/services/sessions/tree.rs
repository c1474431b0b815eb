//! Work on a session's files through its agent: folders, any path, archives and watching.

use super::awake::AwakeCell;
use super::life::FirstInterpreter;
use super::open::OpenSession;
use super::service::Sessions;
use super::transfer::{Chunks, Download, Upload, does_not_fit};
use crate::agent::protocol::{Change, Entry, Listing, MAX_ENTRIES, Refusal, Reply, Request};
use crate::job::{Code, Problem, quoted};
use crate::layers::Caller;
use crate::runner::{AgentConnection, AgentLink};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;

const MAX_PATH_BYTES: usize = 4095;
const MAX_DEPTH: usize = 64;
/// The agent's own words are cut to this.
const MAX_MESSAGE_CHARS: usize = 300;

/// A path as the session's code would write it. The empty one is the work folder.
pub struct SessionPath(String);

impl SessionPath {
    pub fn new(field: &str, text: &str) -> Result<Self, Problem> {
        if text.contains('\0') {
            Err(Problem::invalid(field, "holds a NUL character"))
        } else if text.len() > MAX_PATH_BYTES {
            Err(Problem::invalid(field, format!("is longer than {MAX_PATH_BYTES} bytes")))
        } else {
            Ok(Self(text.to_owned()))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A request that the agent has taken up. The session stays awake until this is dropped.
pub(super) struct Call {
    pub connection: AgentConnection,
    pub awake: AwakeCell,
}

impl Call {
    pub async fn reply<T: DeserializeOwned>(&mut self) -> Result<Reply<T>, Problem> {
        self.connection.link.receive().await.map_err(AgentLink::lost)
    }

    fn into_data(self) -> Chunks {
        let next = async |mut call: Self| {
            let bytes = call.connection.link.receive_data().await.map_err(AgentLink::lost)?;
            Ok(bytes.map(|bytes| (bytes.into(), call)))
        };
        stream::try_unfold(self, next).boxed()
    }
}

/// Some protocols copy entries and keep them, so the agent is not trusted to have kept to its bounds.
fn check_entries(entries: &[Entry]) -> Result<(), Problem> {
    // A path and a link's target, in which each byte that is not UTF-8 has become three.
    const MOST_BYTES: usize = 7 * libc::PATH_MAX as usize;
    let bytes = |entry: &Entry| {
        entry.path.len() + entry.modified.len() + entry.target.as_ref().map_or(0, String::len)
    };
    if entries.len() > MAX_ENTRIES || entries.iter().any(|entry| bytes(entry) > MOST_BYTES) {
        return Err(Problem::too_large("path", "the session described it at too great a length"));
    }
    Ok(())
}

impl Sessions {
    pub(super) async fn call(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        request: &Request,
    ) -> Result<Call, Problem> {
        let awake = self.wake(caller, open, FirstInterpreter::None).await?;
        Ok(Call { connection: awake.agent()?.connect(request).await?, awake })
    }

    async fn ask<T: DeserializeOwned>(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: &SessionPath,
        request: Request,
    ) -> Result<(T, Call), Problem> {
        let mut call = self.call(caller, open, &request).await?;
        Ok((call.reply().await?.map_err(|refusal| refused(open, path, refusal))?, call))
    }

    pub async fn stat(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: SessionPath,
    ) -> Result<Entry, Problem> {
        let entry = self.ask(caller, open, &path, Request::Stat { path: path.0.clone() }).await?.0;
        check_entries(std::slice::from_ref(&entry))?;
        Ok(entry)
    }

    pub async fn list_folder(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: SessionPath,
        depth: usize,
    ) -> Result<Listing, Problem> {
        if !(1..=MAX_DEPTH).contains(&depth) {
            return Err(Problem::invalid("depth", format!("give a number from 1 to {MAX_DEPTH}")));
        }
        let listing: Listing =
            self.ask(caller, open, &path, Request::List { path: path.0.clone(), depth }).await?.0;
        check_entries(&listing.entries)?;
        Ok(listing)
    }

    /// With the folders above it. One that exists is no error.
    pub async fn make_folder(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: SessionPath,
    ) -> Result<Entry, Problem> {
        Ok(self.ask(caller, open, &path, Request::MakeFolder { path: path.0.clone() }).await?.0)
    }

    pub async fn rename(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        from: SessionPath,
        to: SessionPath,
    ) -> Result<Entry, Problem> {
        Ok(self.ask(caller, open, &from, Request::Move { from: from.0.clone(), to: to.0 }).await?.0)
    }

    pub async fn remove(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: SessionPath,
        recursive: bool,
    ) -> Result<(), Problem> {
        if path.0.is_empty() {
            return Err(Problem::invalid("path", "names nothing to remove"));
        }
        let ((), call) =
            self.ask(caller, open, &path, Request::Remove { path: path.0.clone(), recursive }).await?;
        // Uploads among them no longer count as memory.
        let _ = call.awake.cell.files(&crate::init::FileOperation::Measure, None).await;
        open.note_measures(&call.awake.cell);
        Ok(())
    }

    pub(super) async fn read_through_agent(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: SessionPath,
    ) -> Result<Download, Problem> {
        let (size, call) =
            self.ask::<u64>(caller, open, &path, Request::Read { path: path.0.clone() }).await?;
        if size == 0 {
            return Ok(Download { size: None, chunks: call.into_data() });
        }
        // A file that grows meanwhile is sent as it was.
        let mut left = size;
        let chunks = call.into_data().map_ok(move |mut chunk| {
            chunk.truncate(left.min(chunk.len() as u64) as usize);
            left -= chunk.len() as u64;
            chunk
        });
        Ok(Download {
            size: Some(size),
            chunks: chunks.try_take_while(|chunk| std::future::ready(Ok(!chunk.is_empty()))).boxed(),
        })
    }

    pub async fn pack_folder(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: SessionPath,
    ) -> Result<Chunks, Problem> {
        let ((), call) = self.ask(caller, open, &path, Request::PackTar { path: path.0.clone() }).await?;
        Ok(call.into_data())
    }

    /// What was unpacked before an error stays.
    pub async fn unpack_folder(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: SessionPath,
        body: Upload,
    ) -> Result<(), Problem> {
        let request = Request::UnpackTar { path: path.0.clone() };
        self.send_to_agent(caller, open, &request, body)
            .await?
            .map_err(|refusal| refused(open, &path, refusal))
    }

    /// It ends after an error.
    pub async fn watch(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: SessionPath,
        recursive: bool,
    ) -> Result<BoxStream<'static, Result<Change, Problem>>, Problem> {
        let ((), call) =
            self.ask(caller, open, &path, Request::Watch { path: path.0.clone(), recursive }).await?;
        let next = async |(mut call, open, path): (Call, Arc<OpenSession>, SessionPath)| {
            let change = call.reply().await?.map_err(|refusal| refused(&open, &path, refusal))?;
            Ok(Some((change, (call, open, path))))
        };
        Ok(stream::try_unfold((call, open.clone(), path), next).boxed())
    }

    /// For a request that is followed by data.
    pub(super) async fn send_to_agent(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        request: &Request,
        mut body: Upload,
    ) -> Result<Reply<()>, Problem> {
        // The kernel would make room for a file in memory by killing the session's processes.
        let fills_memory = !open.is_on_disk() && !matches!(request, Request::Input { .. });
        let room = if fills_memory { open.memory.unused_bytes() } else { u64::MAX };
        let too_large = || does_not_fit("memory_mb", open.state().record.limits.memory_mb);
        if body.announced_bytes > room {
            return Err(too_large());
        }
        let mut call = self.call(caller, open, request).await?;
        let link = &mut call.connection.link;
        let mut sent = 0;
        while let Some(chunk) = body.chunks.next().await.transpose()? {
            sent += chunk.len() as u64;
            if sent > room {
                return Err(too_large());
            }
            // An agent that has refused reads no more. Its reply says why.
            if link.send_data(&chunk).await.is_err() {
                break;
            }
        }
        let _ = link.send_part(&[]).await;
        let reply = call.reply().await;
        if fills_memory {
            call.awake.cell.measure().await;
            open.note_measures(&call.awake.cell);
        }
        reply
    }
}

/// Words what the agent has said of `path`.
pub(super) fn refused(open: &OpenSession, path: &SessionPath, refusal: Refusal) -> Problem {
    let detail = format!("path: {}: {}", quoted(&path.0), words_of(&refusal));
    match refusal.errno {
        libc::ENOENT => Problem::new(Code::NotFound, detail),
        libc::EEXIST | libc::ENOTEMPTY => Problem::new(Code::Conflict, detail),
        libc::EACCES | libc::EPERM | libc::EROFS => Problem::new(Code::Forbidden, detail),
        libc::ENOSPC | libc::EDQUOT => does_not_fit("disk_mb", open.state().record.limits.disk_mb),
        libc::EAGAIN | libc::ENOMEM | libc::EMFILE => at_a_limit(&refusal),
        _ => Problem::new(Code::Invalid, detail),
    }
}

pub(super) fn at_a_limit(refusal: &Refusal) -> Problem {
    let detail = format!(
        "the session is at a limit, such as limits.processes ({}); end some of its processes, or open one with more",
        words_of(refusal)
    );
    Problem::new(Code::QuotaExceeded, detail).retry_after(Duration::from_secs(1))
}

pub(super) fn words_of(refusal: &Refusal) -> String {
    refusal.message.chars().filter(|character| !character.is_control()).take(MAX_MESSAGE_CHARS).collect()
}
