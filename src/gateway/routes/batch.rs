//! `POST /v1/batch`: many jobs, or one program with many cases.

use super::run::asks_for_network;
use crate::gateway::app::App;
use crate::gateway::batch_budget::BatchAccount;
use crate::gateway::body::{JsonBody, parse};
use crate::gateway::cpu_pool;
use crate::gateway::events::Follower;
use crate::gateway::keyed::{Died, Keyed};
use crate::gateway::reply::{Provisional, Rejected};
use crate::job::{JobResult, MIB, Problem, RunRequest, Status, check_user, random_hex};
use crate::layers::{Caller, Outcome};
use crate::runner::Compilation;
use axum::body::HttpBody;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use futures_util::{StreamExt, stream::FuturesUnordered};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

const MAX_ITEMS: usize = 1000;
/// Of streams and files, over all results.
const MAX_OUTPUT_BYTES: usize = 64 * MIB as usize;
/// What a result takes beside its output.
const BYTES_EACH_RESULT: usize = 1024;

type Fields = BTreeMap<String, Box<RawValue>>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Jobs {
    jobs: Vec<RunRequest>,
    /// For the jobs that name none.
    user: Option<String>,
}

#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it only describes what `Batch::read` takes")]
pub enum BatchRequest {
    Jobs(Jobs),
    Program {
        #[serde(flatten)]
        program: Box<RunRequest>,
        cases: Vec<Case>,
    },
}

#[derive(Deserialize)]
struct Cases {
    cases: Vec<Case>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `stdin` or `args`")]
pub struct Case {
    stdin: Option<String>,
    args: Option<Vec<String>>,
}

#[derive(Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Success,
    PartialSuccess,
    PartialSuccessCritical,
    MajorityFailure,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub enum Item {
    Ran(Box<JobResult>),
    Rejected(Box<Rejected>),
}

#[derive(Serialize, JsonSchema)]
pub struct BatchResult {
    outcome: Verdict,
    succeeded: usize,
    total: usize,
    results: Vec<Item>,
}

struct Batch {
    total: usize,
    /// Made as they are needed, since every case has a copy of the program and its files.
    requests: Box<dyn Iterator<Item = RunRequest> + Send>,
    /// For cases of a program in a compiled language.
    shared: Option<Arc<Compilation>>,
}

impl Batch {
    fn read(app: &App, caller: &Caller, mut fields: Fields) -> Result<Self, Problem> {
        fields.retain(|_, value| value.get() != "null");
        let text = |fields: &Fields| serde_json::to_vec(fields).map_err(Problem::fault);
        let (name, batch) = if fields.contains_key("jobs") {
            let Jobs { jobs, user } = parse(&text(&fields)?)?;
            let (total, requests) = (
                jobs.len(),
                jobs.into_iter()
                    .map(move |job| RunRequest { user: job.user.clone().or(user.clone()), ..job }),
            );
            ("jobs", Self { total, requests: Box::new(requests), shared: None })
        } else if let Some(entry) = fields.remove_entry("cases") {
            let Cases { cases } = parse(&text(&[entry].into())?)?;
            let program: RunRequest = parse(&text(&fields)?)?;
            let language = app.prepare(caller.clone(), program.clone())?.job.language;
            let is_compiled = app.runner.settings().runtimes.get(&language)?.definition.compile.is_some();
            let shared = is_compiled.then(Arc::default);
            let (total, requests) = (
                cases.len(),
                cases.into_iter().map(move |Case { stdin, args }| {
                    let program = program.clone();
                    RunRequest { stdin: stdin.or(program.stdin), args: args.or(program.args), ..program }
                }),
            );
            ("cases", Self { total, requests: Box::new(requests), shared })
        } else {
            return Err(Problem::invalid("body", "give `jobs`, or a run request with `cases`"));
        };
        match batch.total {
            0 => Err(Problem::invalid(name, "is empty")),
            1..=MAX_ITEMS => Ok(batch),
            total => {
                Err(Problem::too_large(name, format_args!("has {total} items, and the most is {MAX_ITEMS}")))
            }
        }
    }

    /// Gives the outcomes in order, and about how many bytes they take.
    async fn run(
        mut self,
        app: &App,
        caller: &Caller,
        account: &mut BatchAccount,
        follower: Follower,
    ) -> (Vec<Outcome>, usize) {
        let began = Instant::now();
        let at_once = items_at_once(caller);
        let mut running = FuturesUnordered::new();
        let mut outcomes = BTreeMap::new();
        let (mut started, mut room, mut held_bytes) = (0, MAX_OUTPUT_BYTES, 0);
        while outcomes.len() < self.total {
            let may_start = started < self.total && running.len() < at_once;
            let (index, mut outcome, item_slot) = tokio::select! {
                biased;
                Some(ended) = running.next() => ended,
                item_slot = account.item_slot(), if may_start => {
                    let (index, item) = (started, self.next_item(app, caller));
                    running.push(async move { (index, item.await, item_slot) });
                    started += 1;
                    continue;
                }
            };
            let bytes = BYTES_EACH_RESULT + outcome.as_mut().map_or(0, |result| fit(result, &mut room));
            account.count_result(bytes).await;
            drop(item_slot);
            held_bytes += bytes;
            let ran = outcome.is_ok();
            outcomes.insert(index, outcome);
            if ran {
                report_progress(&follower, outcomes.len(), self.total, began);
            }
        }
        (outcomes.into_values().collect(), held_bytes)
    }

    fn next_item<'a>(&mut self, app: &'a App, caller: &Caller) -> impl Future<Output = Outcome> + use<'a> {
        let request = self.requests.next().expect("there are `total` requests");
        let prepared = app.prepare(caller.clone(), request);
        let compilation = self.shared.clone().unwrap_or_default();
        async move {
            let mut submission = prepared?;
            submission.control.compilation = compilation;
            app.submit(Arc::new(submission)).await
        }
    }
}

/// More than could run would only take item slots from the tenant's other batches.
fn items_at_once(caller: &Caller) -> usize {
    let mut most = caller.config.queue.running.min(caller.config.queue.depth);
    for account in caller.accounts() {
        if let Some(concurrent) = account.quota.concurrent {
            most = most.min(concurrent);
        }
    }
    most.max(1) as usize
}

fn report_progress(follower: &Follower, done: usize, total: usize, began: Instant) {
    let Some(feed) = &follower.0 else { return };
    let eta_ms = began.elapsed().as_millis() as usize * (total - done) / done;
    let percent = done * 100 / total;
    feed.start_once();
    feed.report(
        json!({ "state": "running", "done": done, "total": total, "percent": percent, "eta_ms": eta_ms }),
    );
}

/// Drops the output of a result for which the reply has no room. Gives the bytes of output that it keeps.
fn fit(result: &mut JobResult, room: &mut usize) -> usize {
    let bytes = output_bytes(result);
    if bytes <= *room {
        *room -= bytes;
        return bytes;
    }
    (result.truncated, result.files_truncated) = (true, !result.files.is_empty());
    (result.stdout, result.stderr, result.stdout_base64, result.stderr_base64, result.files) =
        Default::default();
    result.compile.iter_mut().for_each(|compile| compile.stderr = String::new());
    let why = format!(
        "Its output was left out, since the batch's passed {} MiB; run it alone.",
        MAX_OUTPUT_BYTES >> 20
    );
    result.message = Some(result.message.iter().chain([&why]).cloned().collect::<Vec<_>>().join(" "));
    0
}

fn output_bytes(result: &JobResult) -> usize {
    let mut bytes = result.stdout.len() + result.stderr.len();
    for encoded in [&result.stdout_base64, &result.stderr_base64].into_iter().flatten() {
        bytes += encoded.len();
    }
    if let Some(compile) = &result.compile {
        bytes += compile.stderr.len();
    }
    for file in &result.files {
        bytes += file.path.len() + file.content_base64.len();
    }
    bytes
}

fn verdict(succeeded: usize, total: usize) -> Verdict {
    match succeeded * 100 / total {
        100 => Verdict::Success,
        80.. => Verdict::PartialSuccess,
        50.. => Verdict::PartialSuccessCritical,
        _ => Verdict::MajorityFailure,
    }
}

pub async fn batch(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
    follower: Follower,
    JsonBody(fields): JsonBody<Fields>,
) -> Result<Response, Problem> {
    follower.0.iter().for_each(|feed| feed.name(&random_hex(16)));
    let user = fields
        .get("user")
        .and_then(|user| serde_json::from_str(user.get()).ok())
        .filter(|user: &String| check_user(Some(user)).is_ok());
    let caller = Caller { user, ..caller };
    app.stack.watch(&caller, fields.values().map(|value| value.get()).collect::<Vec<_>>(), false)?;
    let tenant = caller.tenant.name();
    let request_bytes = fields.values().map(|value| value.get().len()).sum();
    let read = {
        let (app, caller) = (app.clone(), caller.clone());
        move || Batch::read(&app, &caller, fields)
    };
    let batch = cpu_pool::compute(tenant, request_bytes, read).await??;
    let mut account = app.intake.batches.admit(&caller, batch.shared.is_some()).await?;
    let (outcomes, held_bytes) = batch.run(&app, &caller, &mut account, follower).await;
    let write = {
        let (queue, tenant) = (app.stack.queue.clone(), tenant.to_owned());
        move || {
            let mut response = reply(outcomes)?;
            // Counted as an unsent reply before the batch's own count ends, so that there is no gap.
            let unsent = queue.unsent(&tenant, response.body().size_hint().lower());
            response.extensions_mut().insert(Arc::new(unsent));
            drop(account);
            Ok(response)
        }
    };
    cpu_pool::compute(tenant, held_bytes, write).await?
}

fn reply(outcomes: Vec<Outcome>) -> Result<Response, Problem> {
    // If nothing ran, the request as a whole was refused.
    if let ([Err(first), ..], true) = (&outcomes[..], outcomes.iter().all(Result::is_err)) {
        return Err(first.clone());
    }
    let count = |status| outcomes.iter().flatten().filter(|result| result.status == status).count();
    let (succeeded, total) = (count(Status::Ok), outcomes.len());
    let had_effects = outcomes.iter().flatten().any(|result| result.network.is_some());
    let provisional = (count(Status::Interrupted) > 0 && !had_effects).then_some(Extension(Provisional));
    let item = |outcome: Outcome| {
        outcome.map_or_else(
            |problem| Item::Rejected(Box::new(problem.into())),
            |result| Item::Ran(result.into()),
        )
    };
    let results = outcomes.into_iter().map(item).collect();
    Ok((provisional, Json(BatchResult { outcome: verdict(succeeded, total), succeeded, total, results }))
        .into_response())
}

/// Nothing is known of any item.
pub fn died(Keyed { fields, .. }: &Keyed) -> Option<Died> {
    let items = fields["jobs"].as_array().or(fields["cases"].as_array())?;
    let total = items.len().min(MAX_ITEMS);
    let reply = move |_| {
        let results = (0..total).map(|_| Item::Ran(JobResult::died(random_hex(16)).into())).collect();
        Json(BatchResult { outcome: Verdict::MajorityFailure, succeeded: 0, total, results }).into_response()
    };
    (asks_for_network(fields) || items.iter().any(asks_for_network)).then(|| Box::new(reply) as Died)
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;

    #[test]
    fn each_verdict_begins_exactly_at_its_share() {
        let verdicts = [1000, 999, 800, 799, 500, 499].map(|succeeded| super::verdict(succeeded, 1000));
        assert_eq!(
            verdicts,
            [
                Success,
                PartialSuccess,
                PartialSuccess,
                PartialSuccessCritical,
                PartialSuccessCritical,
                MajorityFailure
            ]
        );
    }
}
