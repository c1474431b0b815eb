//! Answers MCP requests, on either transport: lists and calls the declared tools that the caller may use.

use super::cancellation::RunningCalls;
use super::shapes;
use crate::config::Toolset;
use crate::job::{Code, Problem};
use crate::layers::{Caller, Origin};
use crate::services::job_events::{Event, Follower, JobEvents};
use crate::services::tools::{Conversation, Tools};
use crate::services::{CurrentSnapshot, Refusals, Services};
use crate::tools::Call;
use crate::trace;
use rmcp::model::{
    CacheScope, CallToolRequestParams, CallToolResponse, Implementation, ListToolsResult,
    PaginatedRequestParams, ProgressNotificationParam, ServerCapabilities, ServerConfig,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer, ServerHandler};
use std::sync::Arc;

const WORKSPACE_INSTRUCTIONS: &str =
    "These tools share one sandbox, whose variables and files last between calls.";
const INSTRUCTIONS: &str = "Code runs in a sandbox. To keep variables and files between calls, and to get plots back, give each call the same `session`.";

/// What all conversations share.
pub struct Mcp {
    pub tools: Arc<Tools>,
    snapshot: Arc<CurrentSnapshot>,
    refusals: Arc<Refusals>,
    pub calls: RunningCalls,
}

impl Mcp {
    pub fn new(services: &Services) -> Self {
        Self {
            tools: services.tools.clone(),
            snapshot: services.snapshot.clone(),
            refusals: services.refusals.clone(),
            calls: RunningCalls::default(),
        }
    }
}

#[derive(Clone)]
pub struct Server {
    pub mcp: Arc<Mcp>,
    pub tenant: String,
    pub origin: Origin,
    pub toolset: Toolset,
    pub conversation: Conversation,
    /// The `Mcp-Session-Id` of a client of the older revision over HTTP.
    pub client: Option<String>,
    /// The HTTP request. rmcp calls the handler in a task of its own, which would not know it otherwise.
    pub request: Option<Arc<trace::RequestContext>>,
}

fn internal(problem: Problem) -> ErrorData {
    ErrorData::internal_error(problem.detail, None)
}

impl Server {
    fn caller(&self) -> Result<Caller, ErrorData> {
        let refused = |problem: Problem| ErrorData::invalid_request(problem.detail, None);
        let found = self.mcp.snapshot.get().caller_even_if_suspended(&self.tenant).map_err(refused)?;
        let caller = Caller { origin: self.origin.clone(), ..found };
        if let Err(problem) = caller.check_not_suspended() {
            // On stdio, no middleware audits this.
            self.mcp.refusals.record(&caller, None, "/mcp", problem.code);
            return Err(refused(problem));
        }
        Ok(caller)
    }
}

impl ServerHandler for Server {
    fn get_info(&self) -> ServerConfig {
        let instructions = match self.toolset {
            Toolset::Default => INSTRUCTIONS,
            Toolset::Workspace => WORKSPACE_INSTRUCTIONS,
        };
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new("cordon", env!("CARGO_PKG_VERSION")))
            .with_instructions(instructions)
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let caller = self.caller()?;
        let tools =
            self.mcp.tools.available_to(&caller, self.toolset, &self.conversation).await.map_err(internal)?;
        // A grant or a reload can change the list at any time.
        Ok(ListToolsResult::with_all_items(
            tools.iter().map(|tool| shapes::tool(tool, caller.tenant.guard_tools)).collect(),
        )
        .with_ttl_ms(0)
        .with_cache_scope(CacheScope::Private))
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let call = Call {
            toolset: self.toolset,
            name: request.name.into(),
            arguments: request.arguments.unwrap_or_default().into(),
            ..Call::default()
        };
        let job_events = context.meta.get_progress_token().map(|_| Arc::new(JobEvents::default()));
        let registered =
            self.client.as_ref().map(|client| self.mcp.calls.register(&self.tenant, client, &context.id));
        let cancel = registered.as_ref().map_or(&context.ct, |registered| &registered.cancel);
        let caller = self.caller()?;
        let follower = Follower(job_events.clone());
        let calling = self.mcp.tools.call(caller.clone(), self.conversation.clone(), call, None, follower);
        let called = tokio::select! {
            called = trace::within(self.request.clone(), calling) => called,
            () = cancel.cancelled() => return Err(ErrorData::internal_error("the call was cancelled", None)),
            never = report(job_events.clone(), &context) => match never {},
        };
        if let Err(problem) = &called {
            let route = match self.toolset {
                Toolset::Default => "/mcp",
                Toolset::Workspace => "/mcp/workspace",
            };
            self.mcp.refusals.record(&caller, None, route, problem.code);
        }
        match called {
            Ok(called) => Ok(shapes::result(&called.answer).into()),
            Err(problem) if problem.code == Code::NotFound => {
                Err(ErrorData::invalid_params(problem.detail, None))
            }
            Err(problem) if self.toolset == Toolset::Workspace => Ok(shapes::plain_refusal(&problem).into()),
            Err(problem) => Ok(shapes::refusal(&problem).into()),
        }
    }
}

async fn report(
    job_events: Option<Arc<JobEvents>>,
    context: &RequestContext<RoleServer>,
) -> std::convert::Infallible {
    if let Some((mut reader, token)) =
        job_events.map(JobEvents::reader).zip(context.meta.get_progress_token())
    {
        let mut count = 0.0;
        while let Some(event) = reader.next().await {
            let message = match event {
                Event::Started { .. } => "started".to_owned(),
                Event::Progress(progress) => {
                    match (progress["position"].as_u64(), progress["wall_ms"].as_f64()) {
                        (Some(position), _) => format!("number {position} in the queue"),
                        (_, wall_ms) => format!("running for {:.1} s", wall_ms.unwrap_or(0.0) / 1000.0),
                    }
                }
                Event::Output(..) | Event::Ended(_) => continue,
            };
            count += 1.0;
            let mut progress = ProgressNotificationParam::new(token.clone(), count);
            progress.message = Some(message);
            // A client that has left is noticed elsewhere.
            let _ = context.peer.notify_progress(progress).await;
        }
    }
    std::future::pending().await
}
