//! `POST /v1/batch`: many jobs, or one program with many cases.

use super::run::asks_for_network;
use crate::http::body::JsonBody;
use crate::http::idempotency::{CrashReply, KeyedRequest};
use crate::http::reply::provisional_if;
use crate::job::{JobResult, MIB, Problem, RunRequest, Status, Verdict, check_user, random_hex};
use crate::layers::{AbuseMonitor, Caller, JobOutcome, UnsentReplies};
use crate::runner::Compilation;
use crate::services::batch_budget::{BatchAccount, BatchBudget};
use crate::services::job_events::Follower;
use crate::services::json::parse;
use crate::services::rejection::Rejected;
use crate::services::{self, cpu_pool};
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

/// What either kind of batch may have.
#[derive(Default, Deserialize, JsonSchema)]
pub struct Options {
    /// Runs one item at a time, and starts no more after the first that fails or is not accepted.
    #[serde(default)]
    stop_on_failure: bool,
}

#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it only describes what `Batch::read` takes")]
pub enum BatchRequest {
    Jobs {
        #[serde(flatten)]
        jobs: Jobs,
        #[serde(flatten)]
        options: Options,
    },
    Program {
        #[serde(flatten)]
        options: Options,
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
#[serde(deny_unknown_fields, expecting = "an object with `stdin`, `args` or `expected_output`")]
pub struct Case {
    stdin: Option<String>,
    stdin_base64: Option<String>,
    args: Option<Vec<String>>,
    expected_output: Option<String>,
    expected_output_base64: Option<String>,
}

impl Case {
    /// What the case leaves out is the program's.
    fn apply_to(self, mut program: RunRequest) -> RunRequest {
        if self.stdin.is_some() || self.stdin_base64.is_some() {
            program.stdin = self.stdin;
            program.stdin_base64 = self.stdin_base64;
        }
        if self.expected_output.is_some() || self.expected_output_base64.is_some() {
            program.expected_output = self.expected_output;
            program.expected_output_base64 = self.expected_output_base64;
        }
        RunRequest { args: self.args.or(program.args), ..program }
    }
}

#[derive(Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Outcome {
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
    outcome: Outcome,
    succeeded: usize,
    /// For a batch with an expected output or a checker.
    #[serde(skip_serializing_if = "Option::is_none")]
    accepted: Option<usize>,
    total: usize,
    results: Vec<Item>,
}

struct Batch {
    total: usize,
    /// Made as they are needed, since every case has a copy of the program and its files.
    requests: Box<dyn Iterator<Item = RunRequest> + Send>,
    /// For cases of a program in a compiled language.
    shared: Option<Arc<Compilation>>,
    options: Options,
}

impl Batch {
    fn read(service: &services::Jobs, caller: &Caller, mut fields: Fields) -> Result<Self, Problem> {
        fields.retain(|_, value| value.get() != "null");
        let text = |fields: &Fields| serde_json::to_vec(fields).map_err(Problem::fault);
        let mut options = Options::default();
        if let Some(entry) = fields.remove_entry("stop_on_failure") {
            options = parse(&text(&[entry].into())?)?;
        }
        let (name, batch) = if fields.contains_key("jobs") {
            let Jobs { jobs, user } = parse(&text(&fields)?)?;
            let total = jobs.len();
            let requests = jobs
                .into_iter()
                .map(move |job| RunRequest { user: job.user.clone().or(user.clone()), ..job });
            ("jobs", Self { total, requests: Box::new(requests), shared: None, options })
        } else if let Some(entry) = fields.remove_entry("cases") {
            let Cases { cases } = parse(&text(&[entry].into())?)?;
            let program: RunRequest = parse(&text(&fields)?)?;
            let job = service.prepare(caller.clone(), program.clone())?.job;
            let is_compiled = service.runner.settings().runtime_of(&job)?.definition.compile.is_some();
            let shared = if is_compiled { Some(Arc::default()) } else { None };
            let total = cases.len();
            let requests = cases.into_iter().map(move |case| case.apply_to(program.clone()));
            ("cases", Self { total, requests: Box::new(requests), shared, options })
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
        service: &services::Jobs,
        caller: &Caller,
        account: &mut BatchAccount,
        follower: Follower,
    ) -> (Vec<JobOutcome>, usize) {
        let began = Instant::now();
        let at_once = if self.options.stop_on_failure { 1 } else { items_at_once(caller) };
        let mut running = FuturesUnordered::new();
        let mut outcomes = BTreeMap::new();
        let mut started = 0;
        let mut room = MAX_OUTPUT_BYTES;
        let mut held_bytes = 0;
        while outcomes.len() < self.total {
            let may_start = started < self.total && running.len() < at_once;
            let (index, mut outcome, item_slot) = tokio::select! {
                biased;
                Some(ended) = running.next() => ended,
                item_slot = account.item_slot(), if may_start => {
                    let index = started;
                    let item = self.next_item(service, caller);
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
            let passed = outcome.as_ref().is_ok_and(has_passed);
            outcomes.insert(index, outcome);
            if ran {
                report_progress(&follower, outcomes.len(), self.total, began);
            }
            if self.options.stop_on_failure && !passed {
                break;
            }
        }
        (outcomes.into_values().collect(), held_bytes)
    }

    fn next_item<'a>(
        &mut self,
        service: &'a services::Jobs,
        caller: &Caller,
    ) -> impl Future<Output = JobOutcome> + use<'a> {
        let request = self.requests.next().expect("there are `total` requests");
        let prepared = service.prepare(caller.clone(), request);
        let compilation = self.shared.clone().unwrap_or_default();
        async move {
            let mut submission = prepared?;
            submission.control.compilation = compilation;
            service.submit(Arc::new(submission)).await
        }
    }
}

fn has_passed(result: &JobResult) -> bool {
    result.status == Status::Ok && result.verdict.is_none_or(|verdict| verdict == Verdict::Accepted)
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
    let Some(job_events) = &follower.0 else { return };
    let eta_ms = began.elapsed().as_millis() as usize * (total - done) / done;
    let percent = done * 100 / total;
    job_events.start_once();
    job_events.report(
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
    result.truncated = true;
    result.files_truncated = !result.files.is_empty();
    result.stdout = String::new();
    result.stderr = String::new();
    result.stdout_base64 = None;
    result.stderr_base64 = None;
    result.files = Vec::new();
    if let Some(compile) = &mut result.compile {
        compile.stderr = String::new();
    }
    if let Some(checker) = &mut result.checker {
        checker.output = String::new();
    }
    let why = format!(
        "Its output was left out, since the batch's passed {} MiB; run it alone.",
        MAX_OUTPUT_BYTES >> 20
    );
    result.add_to_message(&why);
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
    if let Some(checker) = &result.checker {
        bytes += checker.output.len();
    }
    for file in &result.files {
        bytes += file.path.len() + file.content_base64.as_ref().map_or(0, String::len);
    }
    bytes
}

fn outcome_of(succeeded: usize, total: usize) -> Outcome {
    match succeeded * 100 / total {
        100 => Outcome::Success,
        80.. => Outcome::PartialSuccess,
        50.. => Outcome::PartialSuccessCritical,
        _ => Outcome::MajorityFailure,
    }
}

pub async fn batch(
    State(service): State<Arc<services::Jobs>>,
    State(abuse): State<Arc<AbuseMonitor>>,
    State(budget): State<Arc<BatchBudget>>,
    State(unsent): State<Arc<UnsentReplies>>,
    Extension(caller): Extension<Caller>,
    follower: Follower,
    JsonBody(fields): JsonBody<Fields>,
) -> Result<Response, Problem> {
    if let Some(events) = &follower.0 {
        events.set_id(&random_hex(16));
    }
    let user = fields
        .get("user")
        .and_then(|user| serde_json::from_str(user.get()).ok())
        .filter(|user: &String| check_user(Some(user)).is_ok());
    let caller = Caller { user, ..caller };
    abuse.check(&caller, fields.values().map(|value| value.get()).collect::<Vec<_>>(), false)?;
    let tenant = caller.tenant.name();
    let request_bytes = fields.values().map(|value| value.get().len()).sum();
    let read = {
        let service = service.clone();
        let caller = caller.clone();
        move || Batch::read(&service, &caller, fields)
    };
    let batch = cpu_pool::compute(tenant, request_bytes, read).await??;
    let mut account = budget.admit(&caller, batch.shared.is_some()).await?;
    let total = batch.total;
    let (outcomes, held_bytes) = batch.run(&service, &caller, &mut account, follower).await;
    let write = {
        let tenant = tenant.to_owned();
        move || {
            let mut response = reply(outcomes, total)?;
            // Counted as an unsent reply before the batch's own count ends, so that there is no gap.
            let unsent = unsent.count(&tenant, response.body().size_hint().lower());
            response.extensions_mut().insert(Arc::new(unsent));
            drop(account);
            Ok(response)
        }
    };
    cpu_pool::compute(tenant, held_bytes, write).await?
}

/// A batch that stopped at a failure has fewer outcomes than `total`.
fn reply(outcomes: Vec<JobOutcome>, total: usize) -> Result<Response, Problem> {
    // If nothing ran, the request as a whole was refused.
    if let Some(Err(first)) = outcomes.first()
        && outcomes.iter().all(Result::is_err)
    {
        return Err(first.clone());
    }
    let count = |status| outcomes.iter().flatten().filter(|result| result.status == status).count();
    let succeeded = count(Status::Ok);
    let verdicts: Vec<_> = outcomes.iter().flatten().filter_map(|result| result.verdict).collect();
    let mut accepted = None;
    if !verdicts.is_empty() {
        accepted = Some(verdicts.iter().filter(|verdict| **verdict == Verdict::Accepted).count());
    }
    let had_effects = outcomes.iter().flatten().any(|result| result.network.is_some());
    let provisional = provisional_if(count(Status::Interrupted) > 0 && !had_effects);
    let item = |outcome: JobOutcome| {
        outcome.map_or_else(
            |problem| Item::Rejected(Box::new(problem.into())),
            |result| Item::Ran(result.into()),
        )
    };
    let results = outcomes.into_iter().map(item).collect();
    Ok((
        provisional,
        Json(BatchResult { outcome: outcome_of(succeeded, total), succeeded, accepted, total, results }),
    )
        .into_response())
}

/// Reports every item as interrupted, since a crash leaves no record of which had run.
pub fn after_crash(KeyedRequest { fields, .. }: &KeyedRequest) -> Option<CrashReply> {
    let items = fields["jobs"].as_array().or(fields["cases"].as_array())?;
    if !asks_for_network(fields) && !items.iter().any(asks_for_network) {
        return None;
    }
    let total = items.len().min(MAX_ITEMS);
    let reply = move |_| {
        let results = (0..total).map(|_| Item::Ran(JobResult::died(random_hex(16)).into())).collect();
        Json(BatchResult { outcome: Outcome::MajorityFailure, succeeded: 0, accepted: None, total, results })
            .into_response()
    };
    Some(Box::new(reply))
}

#[cfg(test)]
mod tests {
    use super::Outcome::*;

    #[test]
    fn each_outcome_begins_exactly_at_its_share() {
        let outcomes = [1000, 999, 800, 799, 500, 499].map(|succeeded| super::outcome_of(succeeded, 1000));
        assert_eq!(
            outcomes,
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
