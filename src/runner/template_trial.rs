//! Starts each kind of template once, for `cordon doctor`.

use super::client::WarmCell;
use super::execute::Cells;
use super::pool::UnusableTemplate;
use super::{probe, warm};
use crate::job::Job;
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
    for group in &warm.preload {
        kinds.push(Preloads::of(&warm.preload, |other| {
            other.name == group.name || group.with.contains(&other.name)
        }));
    }
    let trials = kinds.into_iter().map(|preloads| try_one(cells, runtime, preloads));
    futures_util::future::join_all(trials).await.into_iter().flatten().collect()
}

/// It ends, since the planner gives up on a template that does not start in time.
async fn try_one(cells: &Cells, runtime: &Runtime, preloads: Preloads) -> Option<UnusableTemplate> {
    let job = Job::new(&runtime.name, "", probe::limits(&cells.settings));
    let key = warm::pool_key(&job, runtime, preloads, TENANT);
    loop {
        match cells.client.warm_cell(&key, TENANT, true, CancellationToken::new()) {
            WarmCell::Taken(_) => return None,
            WarmCell::NotYet => tokio::time::sleep(POLL_INTERVAL).await,
            WarmCell::TemplateFailed(failure) => {
                return Some(UnusableTemplate {
                    language: runtime.name.clone(),
                    preloads,
                    cause: failure.to_string(),
                });
            }
        }
    }
}
