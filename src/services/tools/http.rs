//! Tools that make HTTP requests. The gateway sends these itself, with no cell.

use super::call::{CallError, ToolCall};
use crate::egress::Client;
use crate::layers::TaskKind;
use crate::services::network::egress_rules;
use crate::tools::{BuiltIn, Effects, HttpCaller};
use serde_json::Value;
use std::sync::Arc;
use tokio::time::Instant;

impl ToolCall {
    pub(super) async fn send_http(self: Arc<Self>) -> Result<Value, CallError> {
        let call = self.clone();
        let which = self.tool.definition.built_in;
        let tenant = self.caller.tenant.name();
        let client = match which {
            Some(_) => Client::within(
                egress_rules(&self.jobs.runner, &self.caller, self.caller.tenant.egress.clone())?,
                tenant,
            ),
            None => Client::for_upstreams(tenant),
        };
        let work = async move {
            let ToolCall { upstreams, snapshot, caller, tool, arguments, key, .. } = &*call;
            let deadline = Instant::now() + tool.timeout();
            let has_effects = tool.effects(Some(arguments)) == Effects::Writes;
            let calls = HttpCaller {
                client,
                config: snapshot.config.clone(),
                breakers: upstreams.clone(),
                deadline,
                has_effects,
                key: key.clone(),
            };
            let outcome = match which {
                Some(BuiltIn::Graphql) => calls.graphql(caller.tenant.name(), arguments).await,
                Some(_) => calls.http_request(caller.tenant.name(), arguments).await,
                None => snapshot.tools.call_upstreams(tool, arguments.clone(), &calls).await,
            };
            (outcome.map_err(CallError::from), calls.client.report())
        };
        self.submit_task(TaskKind::Queued, Box::pin(work)).await
    }
}
