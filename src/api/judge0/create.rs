//! Queues submissions, alone or in a batch.

use super::bounds::{LARGE_WORK, check_batch_size};
use super::errors::Refusal;
use super::languages;
use super::params::{self, Params};
use super::read::{job_of, new_token, show};
use super::translate::{Translated, translate};
use super::view::ViewQuery;
use crate::http::body::{self, Options};
use crate::http::reply;
use crate::job::{Code, Problem};
use crate::layers::Caller;
use crate::services::job_queue::{JobQueue, Provenance, payload};
use crate::services::{Refusals, cpu_pool};
use crate::trace;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde_json::{Map, Value, json};
use std::sync::Arc;
use std::time::Duration;

/// After this, `wait=true` answers with the submission as it is, for the client to poll.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

struct Queued {
    token: String,
    /// The state of the tenant's rates.
    headers: HeaderMap,
}

pub async fn one(
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
    Options(query): Options<ViewQuery>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let view = query.view()?;
    let members = read_members(&job_queue, &caller, &headers, body).await?;
    let mut outcomes = queue_all(&job_queue, &caller, vec![members.into()], query.is_base64()).await?;
    let Queued { token, headers } = outcomes.remove(0)?;
    let mut submission = json!({ "token": token });
    if query.waits() {
        // The submission is queued, so whatever goes wrong from here, the client needs its token.
        let finished = async {
            job_queue.wait(&job_of(&caller, &token), LONGEST_WAIT).await?;
            show(&job_queue, &caller, &token, &view).await
        };
        match finished.await {
            Ok(finished) => submission = finished,
            Err(problem) => submission["error"] = problem.detail.into(),
        }
    }
    Ok((StatusCode::CREATED, headers, Json(submission)).into_response())
}

pub async fn batch(
    State(job_queue): State<Arc<JobQueue>>,
    State(refusals): State<Arc<Refusals>>,
    Extension(caller): Extension<Caller>,
    Options(query): Options<ViewQuery>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let items = match read_members(&job_queue, &caller, &headers, body).await?.remove("submissions") {
        Some(Value::Array(items)) => items,
        _ => Vec::new(),
    };
    check_batch_size(items.len())?;
    let mut replies = Vec::new();
    let mut refused = Vec::new();
    let mut latest_headers = None;
    for outcome in queue_all(&job_queue, &caller, items, query.is_base64()).await? {
        match outcome {
            Ok(Queued { token, headers }) => {
                replies.push(json!({ "token": token }));
                latest_headers = Some(headers);
            }
            Err(refusal) => {
                replies.push(refusal.body());
                refused.push(refusal);
            }
        }
    }
    let Some(headers) = latest_headers else {
        // A rate, a quota or a full queue keeps its own status, which tells the client to try again.
        return Ok(match refused.iter().position(|refusal| refusal.code() != Code::Invalid) {
            Some(index) => refused.remove(index).into_response(),
            None => refused.remove(0).with_body(replies.into()),
        });
    };
    for refusal in refused {
        refusals.record(&caller, None, "/submissions/batch", refusal.code());
    }
    Ok((StatusCode::CREATED, headers, Json(replies)).into_response())
}

async fn read_members(
    job_queue: &JobQueue,
    caller: &Caller,
    headers: &HeaderMap,
    body: Body,
) -> Result<Map<String, Value>, Problem> {
    let bytes = body::read(body).await?;
    let members = params::members(headers, &bytes)?;
    job_queue.jobs.abuse.check(caller, &bytes[..], false)?;
    Ok(members)
}

/// Gives an outcome for each item, in order.
async fn queue_all(
    job_queue: &Arc<JobQueue>,
    caller: &Caller,
    items: Vec<Value>,
    is_base64: bool,
) -> Result<Vec<Result<Queued, Refusal>>, Problem> {
    let (service, caller) = (job_queue.clone(), caller.clone());
    // A task, so that a client's leaving cannot come between a reservation and the queue.
    let work = job_queue.shutdown.tasks.spawn(trace::carry(async move {
        let mut outcomes = Vec::new();
        for item in items {
            outcomes.push(queue_one(&service, &caller, item, is_base64).await);
        }
        let tokens: Vec<_> = outcomes.iter().flatten().map(|queued| queued.token.clone()).collect();
        if !tokens.is_empty()
            && let Err(problem) = service.add_to_list(caller.tenant.name(), tokens).await
        {
            tracing::warn!("submissions were queued, but are missing from their tenant's list: {problem}");
        }
        outcomes
    }));
    work.await.map_err(Problem::fault)
}

async fn queue_one(
    job_queue: &JobQueue,
    caller: &Caller,
    item: Value,
    is_base64: bool,
) -> Result<Queued, Refusal> {
    let tenant = caller.tenant.name();
    let has_zip = item["additional_files"].as_str().is_some_and(|zip| !zip.is_empty());
    let _permit = if has_zip { Some(LARGE_WORK.of(tenant).acquire(1).await) } else { None };
    // A small zip can be much work.
    let bytes = if has_zip { usize::MAX } else { cpu_pool::json_bytes(&item) };
    let params = Params::new(if let Value::Object(members) = item { members } else { Map::new() });
    let runner = &job_queue.jobs.runner;
    let settings = runner.settings();
    let translating = {
        let (caller, settings) = (caller.clone(), settings.clone());
        move || translate(params, is_base64, &caller, &settings)
    };
    let Translated { request, mut extras, mut submitted } =
        cpu_pool::compute(tenant, bytes, translating).await??;

    if let Some(url) = &extras.callback_url {
        job_queue.check_callback(caller, url).await?;
    }
    if let Some(language) = languages::with_id(&languages::offered(&settings, caller)?, submitted.language_id)
    {
        submitted.language_name =
            language.name(runner, caller).await.unwrap_or_else(|| language.title().to_owned());
    }
    submitted.created_at = job_queue.node.store.now();
    let provenance = Provenance::of(caller);
    let preparing = {
        let (caller, jobs) = (caller.clone(), job_queue.jobs.clone());
        move || {
            extras.note = Some(serde_json::to_value(submitted).map_err(Problem::fault)?);
            let payload = payload::encode(&request, &extras, &provenance)?;
            Ok::<_, Problem>((extras.prepare(&jobs, caller, request)?, payload))
        }
    };
    let (submission, payload) = cpu_pool::compute(tenant, bytes, preparing).await??;

    let token = new_token();
    job_queue.enqueue(&job_of(caller, &token), &submission, &payload).await?;
    Ok(Queued { token, headers: reply::layer_headers(&submission.admission.receipt()) })
}
