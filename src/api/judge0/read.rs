//! Reads, lists and deletes a tenant's submissions.

use super::bounds::{LARGE_WORK, check_batch_size};
use super::errors::bad_request;
use super::status::{DESCRIPTIONS, Outcome};
use super::view::{View, ViewQuery};
use crate::http::body::{Named, Options};
use crate::job::{Code, MIB, Problem, random_hex};
use crate::layers::Caller;
use crate::services::cpu_pool;
use crate::services::job_queue::{JobQueue, JobRef, NotedJob};
use axum::extract::State;
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::Arc;

const DEFAULT_PER_PAGE: usize = 20;
const MOST_PER_PAGE: usize = 100;
/// Of the submissions in one reply, before its last.
const MAX_REPLY_BYTES: usize = 64 * MIB as usize;

#[derive(Deserialize, JsonSchema)]
pub struct Tokens {
    /// With commas between them.
    tokens: String,
}

#[derive(Deserialize, JsonSchema)]
pub struct Page {
    page: Option<i64>,
    per_page: Option<i64>,
}

/// A random UUID. No other queued job has an id of this form.
pub fn new_token() -> String {
    let hex = random_hex(15);
    format!("{}-{}-4{}-a{}-{}", &hex[..8], &hex[8..12], &hex[12..15], &hex[15..18], &hex[18..])
}

pub fn job_of(caller: &Caller, token: &str) -> JobRef {
    JobRef { tenant: caller.tenant.name().to_owned(), id: token.to_owned() }
}

fn not_found() -> Problem {
    Problem::new(Code::NotFound, "no submission has this token, or its result has expired")
}

async fn find(job_queue: &JobQueue, job: &JobRef, view: &View) -> Result<Option<NotedJob>, Problem> {
    let is_token = job.id.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
    if is_token { job_queue.noted(job, view.echoes_request()).await } else { Ok(None) }
}

async fn render(job: &JobRef, found: NotedJob, view: &View) -> Result<Value, Problem> {
    let bytes = match &found {
        NotedJob::Unfinished { note, .. } => cpu_pool::json_bytes(note),
        NotedJob::Finished { note, result, .. } => cpu_pool::json_bytes(note) + result.len(),
    };
    let (token, view) = (job.id.clone(), view.clone());
    cpu_pool::compute(&job.tenant, bytes, move || view.of(&token, &found)).await?
}

/// Null for each token that is unknown.
async fn show_all(
    job_queue: &JobQueue,
    caller: &Caller,
    tokens: &[&str],
    view: &View,
) -> Result<Vec<Value>, Problem> {
    let _permit = LARGE_WORK.of(caller.tenant.name()).acquire(1).await;
    let mut shown = Vec::new();
    let mut bytes = 0;
    for token in tokens {
        if bytes > MAX_REPLY_BYTES {
            let most = MAX_REPLY_BYTES >> 20;
            return Err(bad_request(format!(
                "the reply is over {most} MiB; ask for fewer submissions or fields"
            )));
        }
        let job = job_of(caller, token);
        let submission = match find(job_queue, &job, view).await? {
            Some(found) => render(&job, found, view).await?,
            None => Value::Null,
        };
        bytes += cpu_pool::json_bytes(&submission);
        shown.push(submission);
    }
    Ok(shown)
}

pub async fn show(job_queue: &JobQueue, caller: &Caller, token: &str, view: &View) -> Result<Value, Problem> {
    match show_all(job_queue, caller, &[token], view).await?.pop() {
        None | Some(Value::Null) => Err(not_found()),
        Some(submission) => Ok(submission),
    }
}

pub async fn one(
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
    Named(token): Named<String>,
    Options(query): Options<ViewQuery>,
) -> Result<Json<Value>, Problem> {
    show(&job_queue, &caller, &token, &query.view()?).await.map(Json)
}

pub async fn batch(
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
    Options(query): Options<ViewQuery>,
    tokens: Result<Options<Tokens>, Problem>,
) -> Result<Json<Value>, Problem> {
    let tokens = tokens.map(|Options(given)| given.tokens).unwrap_or_default();
    let tokens: Vec<_> = tokens.split_terminator(',').map(str::trim).collect();
    check_batch_size(tokens.len())?;
    let mut reply = json!({});
    reply["submissions"] = show_all(&job_queue, &caller, &tokens, &query.view()?).await?.into();
    Ok(Json(reply))
}

pub async fn list(
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
    Options(query): Options<ViewQuery>,
    Options(asked): Options<Page>,
) -> Result<Json<Value>, Problem> {
    let positive = |name: &str, given: Option<i64>, default: usize| match given {
        None => Ok(default),
        Some(number @ 1..) => Ok(number as usize),
        Some(number) => Err(bad_request(format!("invalid {name}: {number}"))),
    };
    let page = positive("page", asked.page, 1)?;
    let per_page = positive("per_page", asked.per_page, DEFAULT_PER_PAGE)?.min(MOST_PER_PAGE);
    let listed = job_queue.listed(caller.tenant.name()).await?;
    let tokens: Vec<_> =
        listed.chunks(per_page).nth(page - 1).into_iter().flatten().map(String::as_str).collect();
    let mut submissions = show_all(&job_queue, &caller, &tokens, &query.view()?).await?;
    submissions.retain(|submission| !submission.is_null());
    let total_pages = listed.len().div_ceil(per_page).max(1);
    let mut reply = json!({ "meta": {
        "current_page": page,
        "next_page": if page < total_pages { Some(page + 1) } else { None },
        "prev_page": if page > 1 { Some(page - 1) } else { None },
        "total_pages": total_pages,
        "total_count": listed.len(),
    }});
    reply["submissions"] = submissions.into();
    Ok(Json(reply))
}

pub async fn delete(
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
    Named(token): Named<String>,
    Options(query): Options<ViewQuery>,
) -> Result<Json<Value>, Problem> {
    let mut view = query.view()?;
    // It cannot be asked for again, so the reply must not fail on output that is not UTF-8.
    view.is_base64 = true;
    let job = job_of(&caller, &token);
    let _permit = LARGE_WORK.of(&job.tenant).acquire(1).await;
    let found = find(&job_queue, &job, &view).await?.ok_or_else(not_found)?;
    if let NotedJob::Unfinished { is_running, .. } = found {
        let id = Outcome::unfinished(is_running).status as usize;
        let description = DESCRIPTIONS[id - 1];
        return Err(bad_request(format!(
            "submission cannot be deleted because its status is {id} ({description})"
        )));
    }
    let submission = render(&job, found, &view).await?;
    job_queue.forget(&job).await?;
    Ok(Json(submission))
}
