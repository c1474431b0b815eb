//! One conversation on stdio. It ends when the input has and every call is answered, or when nobody reads.

use super::server::{Mcp, Server};
use crate::config::StdioClient;
use crate::job::MIB;
use crate::services::Services;
use crate::services::tools::Conversation;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rmcp::model::{
    ClientJsonRpcMessage, ClientNotification, ClientRequest, JsonRpcMessage, RequestId, ServerJsonRpcMessage,
};
use rmcp::transport::Transport;
use rmcp::transport::async_rw::AsyncRwTransport;
use rmcp::{RoleServer, ServiceExt};
use std::collections::HashSet;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use tokio::io::AsyncReadExt;
use tokio_util::task::TaskTracker;

pub async fn over_stdio(services: Arc<Services>, client: StdioClient, input: OwnedFd) {
    // The last line may lack its newline.
    let input = tokio::fs::File::from_std(input.into()).chain(&b"\n"[..]);
    let longest = services.snapshot.get().config.server.max_body_mb as usize * MIB as usize;
    let transport = DelayedEof {
        inner: AsyncRwTransport::new(input, tokio::io::stdout()).with_max_line_length(longest),
        input_ended: false,
        unanswered: HashSet::new(),
        writes: TaskTracker::new(),
    };
    let server = Server {
        mcp: Arc::new(Mcp::new(&services)),
        conversation: Conversation::Process(workspace_name(&services, &client)),
        tenant: client.tenant,
        origin: crate::layers::Origin { key: None, peer: Some("stdio".to_owned()) },
        toolset: client.toolset,
        client: None,
        request: None,
    };
    let conversation = async {
        match server.serve(transport).await {
            Ok(running) => drop(running.waiting().await),
            Err(error) => tracing::warn!("the MCP client did not start a conversation: {error}"),
        }
    };
    tokio::select! {
        () = conversation => {}
        Ok(Ok(_)) = tokio::task::spawn_blocking(until_nobody_reads) => {}
    }
}

/// The same for the next process with this state folder, so that it finds the files.
fn workspace_name(services: &Services, client: &StdioClient) -> String {
    // A session that has the project's volume cannot be resumed without one.
    let name = if client.project.is_some() { "stdio with a project" } else { "stdio" };
    let sessions = &services.sessions;
    if sessions.node.store.is_shared() {
        format!("{name} in {}", sessions.records.state_dir().display())
    } else {
        name.to_owned()
    }
}

fn until_nobody_reads() -> nix::Result<i32> {
    let output = std::io::stdout();
    loop {
        // poll reports POLLERR and POLLHUP even when no event is asked for.
        match poll(&mut [PollFd::new(output.as_fd(), PollFlags::empty())], PollTimeout::NONE) {
            Err(Errno::EINTR) => {}
            other => return other,
        }
    }
}

/// Reports the end of the input only once every call is answered. rmcp would give them only five seconds more.
struct DelayedEof<T> {
    inner: T,
    input_ended: bool,
    unanswered: HashSet<RequestId>,
    writes: TaskTracker,
}

impl<T> DelayedEof<T> {
    fn note(&mut self, message: &ClientJsonRpcMessage) {
        match message {
            JsonRpcMessage::Request(asked) if matches!(asked.request, ClientRequest::CallToolRequest(_)) => {
                self.unanswered.insert(asked.id.clone());
            }
            JsonRpcMessage::Notification(told) => {
                if let ClientNotification::CancelledNotification(cancelled) = &told.notification {
                    self.settle(cancelled.params.request_id.as_ref());
                }
            }
            _ => {}
        }
    }

    fn settle(&mut self, id: Option<&RequestId>) {
        if let Some(id) = id {
            self.unanswered.remove(id);
        }
    }
}

impl<T: Transport<RoleServer>> Transport<RoleServer> for DelayedEof<T> {
    type Error = T::Error;

    fn send(
        &mut self,
        message: ServerJsonRpcMessage,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send + 'static {
        self.settle(match &message {
            JsonRpcMessage::Response(response) => Some(&response.id),
            JsonRpcMessage::Error(error) => error.id.as_ref(),
            _ => None,
        });
        self.writes.track_future(self.inner.send(message))
    }

    async fn receive(&mut self) -> Option<ClientJsonRpcMessage> {
        if !self.input_ended
            && let Some(message) = self.inner.receive().await
        {
            self.note(&message);
            return Some(message);
        }
        self.input_ended = true;
        if !self.unanswered.is_empty() {
            // To send an answer, the caller must drop this future. It then asks again.
            std::future::pending::<()>().await;
        }
        self.writes.close();
        self.writes.wait().await;
        None
    }

    async fn close(&mut self) -> Result<(), Self::Error> {
        self.inner.close().await
    }
}
