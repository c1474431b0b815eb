//! `/v1/jobs`: submit, wait, follow, cancel.

use crate::http::body::{JsonBody, Named, Options};
use crate::http::idempotency::WorkId;
use crate::http::{events, reply};
use crate::job::{Code, Problem, RunRequest};
use crate::layers::Caller;
use crate::services::job_queue::{self, Extras, JobProgress, JobQueue, JobRef, Provenance, payload};
use crate::services::{Jobs, Shutdown, cpu_pool};
use crate::trace;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::sync::Arc;
use std::time::Duration;

const MAX_WAIT: Duration = Duration::from_secs(300);
/// How long a cancellation waits to report the job as done.
const CANCEL_WAIT: Duration = Duration::from_secs(5);

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum JobState {
    Queued,
    Running,
    Done,
}

#[derive(Serialize, JsonSchema)]
pub struct JobView {
    id: String,
    state: JobState,
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<u64>,
    #[schemars(with = "Option<super::batch::Item>")]
    result: Option<Box<RawValue>>,
}

impl JobView {
    async fn reply(job: JobRef, mut progress: JobProgress) -> Result<Response, Problem> {
        let unsent = if let JobProgress::Done(_, unsent) = &mut progress { unsent.take() } else { None };
        let bytes = if let JobProgress::Done(result, _) = &progress { result.len() } else { 0 };
        let tenant = job.tenant.clone();
        let write = move || Self::of(job, progress).into_response();
        match unsent {
            None => Ok(write()),
            Some(unsent) => {
                let work = move || (Extension(Arc::new(unsent)), write()).into_response();
                cpu_pool::compute(&tenant, bytes, work).await
            }
        }
    }

    fn of(job: JobRef, progress: JobProgress) -> Result<Json<Self>, Problem> {
        let (state, position, result) = match progress {
            JobProgress::Queued { position } => (JobState::Queued, Some(position), None),
            JobProgress::Running { .. } => (JobState::Running, None, None),
            JobProgress::Done(result, _) => {
                (JobState::Done, None, Some(serde_json::from_slice(&result).map_err(Problem::fault)?))
            }
        };
        Ok(Json(Self { id: job.id, state, position, result }))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Wait {
    wait_ms: Option<u64>,
}

fn job_of(caller: &Caller, id: String) -> JobRef {
    JobRef { tenant: caller.tenant.name().to_owned(), id }
}

pub async fn submit(
    State(jobs): State<Arc<Jobs>>,
    State(shutdown): State<Arc<Shutdown>>,
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
    work_id: Option<Extension<WorkId>>,
    JsonBody(request): JsonBody<RunRequest>,
) -> Response {
    let user = request.user.clone();
    // A task, so that a client's leaving cannot come between the reservation and the queue.
    let work = shutdown.tasks.spawn(trace::carry(async move {
        let submission = jobs.prepare(caller, request.clone())?;
        jobs.check_abuse(&submission)?;
        let id = match &work_id {
            Some(Extension(WorkId(id))) => id,
            None => &submission.control.id,
        };
        let job = job_of(&submission.admission.caller, id.clone());
        // A request with an `Idempotency-Key` may have queued its job just before a crash.
        let mut queued_before = false;
        if work_id.is_some() {
            match job_queue.progress(&job).await {
                Ok(_) => queued_before = true,
                Err(problem) if problem.code == Code::NotFound => {}
                Err(problem) => return Err(problem),
            }
        }
        let provenance = Provenance::of(&submission.admission.caller);
        let payload = payload::encode(&request, &Extras::default(), &provenance)?;
        let queued =
            if queued_before { Ok(()) } else { job_queue.enqueue(&job, &submission, &payload).await };
        let location = [(header::LOCATION, format!("/v1/jobs/{}", job.id))];
        let view = Json(JobView { id: job.id, state: JobState::Queued, position: None, result: None });
        Ok((
            reply::layer_headers(&submission.admission.receipt()),
            queued.map(|()| (StatusCode::ACCEPTED, location, view)),
        ))
    }));
    reply::for_user(user, work.await.map_err(Problem::fault))
}

pub async fn show(
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
    Options(Wait { wait_ms }): Options<Wait>,
) -> Result<Response, Problem> {
    let job = job_of(&caller, id);
    let progress = job_queue.wait(&job, MAX_WAIT.min(Duration::from_millis(wait_ms.unwrap_or(0)))).await?;
    JobView::reply(job, progress).await
}

pub async fn cancel(
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> Result<Response, Problem> {
    let job = job_of(&caller, id);
    job_queue.cancel(&job).await?;
    let progress = job_queue.wait(&job, CANCEL_WAIT).await?;
    JobView::reply(job, progress).await
}

pub async fn follow(
    State(job_queue): State<Arc<JobQueue>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> Result<Response, Problem> {
    let job = job_of(&caller, id);
    let (job_events, updates) = job_queue::follow(job_queue, job).await?;
    Ok(events::respond(job_events.clone(), async move {
        events::end(&job_events, updates.await.into_response()).await;
    }))
}
