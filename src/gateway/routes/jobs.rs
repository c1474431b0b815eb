//! `/v1/jobs`: submit, wait, follow, cancel.

use crate::gateway::app::App;
use crate::gateway::body::{JsonBody, Named, Options};
use crate::gateway::keyed::WorkId;
use crate::gateway::queued::{Ref, Standing};
use crate::gateway::{cpu_pool, events, reply};
use crate::job::{Code, Problem, RunRequest};
use crate::layers::Caller;
use crate::runner::Watcher;
use crate::store::Topic;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::sleep;

const MAX_WAIT: Duration = Duration::from_secs(300);
/// How long a cancellation waits to report the job as done.
const CANCEL_WAIT: Duration = Duration::from_secs(5);
/// The shortest time between two readings of a followed job's position.
const FOLLOW_PAUSE: Duration = Duration::from_millis(250);
/// Added for each place in the queue, so that a long queue's followers do not all ask at once when it moves.
const PAUSE_PER_PLACE: Duration = Duration::from_millis(50);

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
    async fn reply(job: Ref, mut standing: Standing) -> Result<Response, Problem> {
        let unsent = if let Standing::Done(_, unsent) = &mut standing { unsent.take() } else { None };
        let bytes = if let Standing::Done(result, _) = &standing { result.len() } else { 0 };
        let tenant = job.tenant.clone();
        let write = move || Self::of(job, standing).into_response();
        match unsent {
            None => Ok(write()),
            Some(unsent) => {
                let work = move || (Extension(Arc::new(unsent)), write()).into_response();
                cpu_pool::compute(&tenant, bytes, work).await
            }
        }
    }

    fn of(job: Ref, standing: Standing) -> Result<Json<Self>, Problem> {
        let (state, position, result) = match standing {
            Standing::Queued { position } => (JobState::Queued, Some(position), None),
            Standing::Running { .. } => (JobState::Running, None, None),
            Standing::Done(result, _) => {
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

fn own(caller: &Caller, id: String) -> Ref {
    Ref { tenant: caller.tenant.name().to_owned(), id }
}

pub async fn submit(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
    keyed: Option<Extension<WorkId>>,
    JsonBody(request): JsonBody<RunRequest>,
) -> Response {
    let (user, tasks) = (request.user.clone(), app.tasks.clone());
    // A task, so that a client's leaving cannot come between the reservation and the queue.
    let work = tasks.spawn(async move {
        let submission = app.watched(app.prepare(caller, request.clone())?)?;
        let job = own(
            &submission.caller,
            keyed.as_ref().map_or(&submission.control.id, |keyed| &keyed.0.0).clone(),
        );
        let queued_before = keyed.is_some()
            && match app.standing(&job).await {
                Err(problem) if problem.code != Code::NotFound => return Err(problem),
                found => found.is_ok(),
            };
        let queued = if queued_before { Ok(()) } else { app.enqueue(&job, &submission, &request).await };
        let location = [(header::LOCATION, format!("/v1/jobs/{}", job.id))];
        let view = Json(JobView { id: job.id, state: JobState::Queued, position: None, result: None });
        Ok((reply::layer_headers(&submission), queued.map(|()| (StatusCode::ACCEPTED, location, view))))
    });
    reply::for_user(user, work.await.map_err(Problem::fault))
}

pub async fn show(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
    Options(Wait { wait_ms }): Options<Wait>,
) -> Result<Response, Problem> {
    let job = own(&caller, id);
    let standing = app.await_job(&job, MAX_WAIT.min(Duration::from_millis(wait_ms.unwrap_or(0)))).await?;
    JobView::reply(job, standing).await
}

pub async fn cancel(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> Result<Response, Problem> {
    let job = own(&caller, id);
    app.cancel_job(&job).await?;
    let standing = app.await_job(&job, CANCEL_WAIT).await?;
    JobView::reply(job, standing).await
}

pub async fn follow(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> Result<Response, Problem> {
    let job = own(&caller, id);
    let changes = app.node.store.changes();
    let mut record_watch = changes.watch(&job.tenant, Topic::Record(&job.key()));
    let mut queue_watch = changes.watch(&job.tenant, Topic::QueueMoved(&job.tenant));
    let mut standing: Result<_, Problem> = Ok(app.standing(&job).await?);
    let feed = app.queued.feed(&job);
    Ok(events::respond(feed.clone(), async move {
        let problem = loop {
            let has_failed = standing.is_err();
            let place = match standing {
                Ok(Standing::Queued { position }) => Some(position as u32),
                _ => None,
            };
            match standing {
                Ok(Standing::Done(result, _unsent)) => {
                    feed.end(Ok(result));
                    // The result counts as unsent until the stream ends, which drops this.
                    return std::future::pending().await;
                }
                // A job that this daemon has claimed reports for itself.
                Ok(Standing::Queued { position }) if !app.queued.holds(&job) => feed.waiting(position),
                Ok(Standing::Running { here: false }) => feed.start_once(),
                Err(problem) if problem.code == Code::NotFound => break problem,
                _ => {}
            }
            if let (Err(problem), false) = (app.stack.queue.check_open(), app.queued.holds(&job)) {
                break problem;
            }
            let queue_moved = async {
                let Some(place) = place else { return std::future::pending().await };
                queue_watch.changed().await;
                sleep(FOLLOW_PAUSE + PAUSE_PER_PLACE * place).await;
            };
            if has_failed || app.stack.queue.check_open().is_err() {
                sleep(FOLLOW_PAUSE).await;
            } else {
                tokio::select! {
                    () = record_watch.changed() => {}
                    () = queue_moved => {}
                    () = app.stack.queue.closed() => {}
                }
            }
            standing = app.standing(&job).await;
        };
        events::end(&feed, problem.into_response()).await;
    }))
}
