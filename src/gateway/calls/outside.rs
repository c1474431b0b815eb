//! Tools whose work the gateway does itself. They pass the same layers as a job, and take no cell.

use super::{Calling, Stop, cut_short};
use crate::egress::Client;
use crate::job::{Job, JobResult, Limits, Network, Problem, Status, Usage};
use crate::layers::{Outcome, Submission, Venue};
use crate::runner::{Control, Runner};
use crate::tools::{BuiltIn, Calls, Effects};
use futures_util::future::BoxFuture;
use serde_json::Value;
use std::sync::{Arc, Mutex};
use tokio::time::Instant;

/// Stands for the language in metrics and the audit log.
const NO_LANGUAGE: &str = "none";

type Done = (Result<Value, Stop>, Option<Network>);

struct InGateway {
    work: Mutex<Option<BoxFuture<'static, Done>>>,
    /// Whether it may be dropped half-way.
    cancellable: bool,
    outcome: Mutex<Option<Result<Value, Stop>>>,
}

#[async_trait::async_trait]
impl Venue for InGateway {
    async fn run(&self, _: &Runner, _: &Job, control: &Control) -> Outcome {
        let work = self
            .work
            .lock()
            .expect("no holder panics")
            .take()
            .ok_or_else(|| Problem::fault("the call was made already"))?;
        let began = Instant::now();
        let done =
            if self.cancellable { control.cancel.run_until_cancelled(work).await } else { Some(work.await) };
        // No process of the caller's ran.
        let usage = Usage { wall_ms: Usage::ms(began.elapsed()), cpu_ms: Some(0.0), ..Usage::default() };
        let Some((outcome, network)) = done else {
            return Ok(JobResult { usage, ..JobResult::cancelled(control.id.clone()) });
        };
        let status = if outcome.is_ok() { Status::Ok } else { Status::Error };
        *self.outcome.lock().expect("no holder panics") = Some(outcome);
        Ok(JobResult { id: control.id.clone(), status, network, usage, ..JobResult::default() })
    }
}

impl Calling {
    /// Work in a session has its turn already, and must run to its end.
    pub(super) async fn in_gateway(
        &self,
        in_session: bool,
        work: impl Future<Output = Done> + Send + 'static,
    ) -> Result<Value, Stop> {
        let venue = Arc::new(InGateway {
            work: Mutex::new(Some(Box::pin(work))),
            cancellable: !in_session,
            outcome: Mutex::default(),
        });
        let job = Job::new(
            NO_LANGUAGE,
            &self.arguments.to_string(),
            Limits { cpu_percent: 0, memory_mb: 0, output_bytes: 0, ..Limits::DEFAULT },
        );
        let mut submission = Submission::new(self.caller.clone(), job, None, self.app.control(&self.caller));
        (submission.has_effects, submission.queues) = (true, !in_session);
        submission.venue = venue.clone();
        let status = self.submit(submission).await?.status;
        let outcome = venue.outcome.lock().expect("no holder panics").take();
        outcome.unwrap_or_else(|| {
            Err(cut_short(status).map_or_else(|| Problem::fault("the call was not made").into(), Stop::from))
        })
    }

    pub(super) async fn call_out(self: Arc<Self>) -> Result<Value, Stop> {
        let (calling, which) = (self.clone(), self.tool.definition.built_in);
        let tenant = self.caller.tenant.name();
        let client = match which {
            Some(_) => {
                Client::within(self.app.rules(&self.caller, self.caller.tenant.egress.clone())?, tenant)
            }
            None => Client::trusting(tenant),
        };
        let work = async move {
            let Calling { app, live, caller, tool, arguments, key, .. } = &*calling;
            let (deadline, has_effects) =
                (Instant::now() + tool.timeout(), tool.effects(Some(arguments)) == Effects::Writes);
            let calls = Calls {
                client,
                config: live.config.clone(),
                breakers: app.upstreams.clone(),
                deadline,
                has_effects,
                key: key.clone(),
            };
            let outcome = match which {
                Some(BuiltIn::Graphql) => calls.graphql(caller.tenant.name(), arguments).await,
                Some(_) => calls.http_request(caller.tenant.name(), arguments).await,
                None => live.tools.call_upstreams(tool, arguments.clone(), &calls).await,
            };
            (outcome.map_err(Stop::from), calls.client.report())
        };
        self.in_gateway(false, work).await
    }
}
