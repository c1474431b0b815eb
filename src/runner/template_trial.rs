//! Starts each kind of template once, for `cordon doctor`.

use super::client::WarmCell;
use super::control::Control;
use super::execute::Cells;
use super::launch::WarmStart;
use super::pool::UnusableTemplate;
use super::{pack, probe, warm};
use crate::job::Status;
use crate::runtime::{Mode, Preloads, Runtime};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

const POLL_INTERVAL: Duration = Duration::from_millis(10);
const TENANT: &str = "doctor";

pub async fn try_all(cells: &Cells, runtime: &Runtime) -> Vec<UnusableTemplate> {
    let Some(warm) = runtime.definition.warm.as_ref().filter(|warm| warm.mode == Mode::Fork) else {
        return Vec::new();
    };
    let mut kinds = vec![Preloads::default()];
    kinds.extend(warm.preload.iter().map(|group| warm.with_companions(&[group])));
    let trials = kinds.into_iter().map(|preloads| try_one(cells, runtime, preloads));
    futures_util::future::join_all(trials).await.into_iter().flatten().collect()
}

async fn try_one(cells: &Cells, runtime: &Runtime, preloads: Preloads) -> Option<UnusableTemplate> {
    let cause = run_in_a_fork(cells, runtime, preloads).await.err()?;
    let root = runtime.chosen_environment.as_ref().map(|chosen| chosen.build.clone()).unwrap_or_default();
    Some(UnusableTemplate {
        tenant: TENANT.to_owned(),
        root,
        language: runtime.name.clone(),
        preloads,
        cause,
    })
}

async fn run_in_a_fork(cells: &Cells, runtime: &Runtime, preloads: Preloads) -> Result<(), String> {
    let job = runtime.job("", probe::limits(&cells.settings));
    let key = warm::pool_key(&job, runtime, preloads, TENANT, Default::default());
    // This ends, since the planner gives up on a template that does not start in time.
    loop {
        match cells.client.warm_cell(&key, TENANT, true, CancellationToken::new()) {
            WarmCell::Taken(_) => break,
            WarmCell::NotYet => tokio::time::sleep(POLL_INTERVAL).await,
            WarmCell::TemplateFailed(failure) => return Err(failure.to_string()),
        }
    }
    // The template has started, but only a job shows that its forks can confine themselves.
    let file = &runtime.definition.file;
    let argv = [runtime.program.display().to_string(), file.as_str().to_owned()];
    let archive = pack::archive(&job, runtime, Some(file), &argv);
    let warm = WarmStart { key, tenant: TENANT.to_owned(), must_fork: true };
    match cells.execute(&job, archive, Some(warm), &Control::default()).await {
        Ok(ran) if ran.result.status == Status::Ok => Ok(()),
        Ok(ran) => Err(format!("an empty job failed: {}", ran.result.stderr.trim())),
        Err(problem) => Err(problem.detail),
    }
}
