//! Runs one command in one cell, from its launch to its result.

use super::caches::SharedCaches;
use super::client::Client;
use super::compiled_programs::CompiledPrograms;
use super::control::Control;
use super::launch::{Launch, Launcher, RunningCell, WarmStart};
use super::pack::{self, Ran, unpackable};
use super::returned::Returned;
use super::session_imports::SessionImports;
use super::{streams, verdict};
use crate::job::{Job, JobResult, Problem};
use crate::settings::Settings;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Instant;

/// The way to the supervisor, with the one generation of settings that a job keeps to from start to end.
#[derive(Clone)]
pub struct Cells {
    pub client: Arc<Client>,
    pub settings: Arc<Settings>,
    pub session_imports: Arc<SessionImports>,
    pub caches: Arc<SharedCaches>,
    pub programs: Arc<CompiledPrograms>,
}

impl Cells {
    pub fn launcher<'a>(&'a self, job: &'a Job, control: &'a Control) -> Launcher<'a> {
        Launcher {
            client: &self.client,
            settings: &self.settings,
            job,
            control,
            is_session: false,
            disk: None,
        }
    }

    /// `input` is the job's archive.
    pub async fn execute(
        &self,
        job: &Job,
        input: io::Result<File>,
        warm: Option<WarmStart>,
        control: &Control,
    ) -> Result<Ran, Problem> {
        let (asked, id) = (Instant::now(), control.id.clone());
        let RunningCell { mut ticket, pipes, isolation, output, proxy_task, .. } =
            match self.launcher(job, control).launch(input, warm).await? {
                Launch::Started(cell) => *cell,
                Launch::EndedEarly(outcome) => {
                    let result =
                        verdict::result(id, &job.limits, outcome, Default::default(), Default::default());
                    return Ok(Ran { result, returned: Returned::default() });
                }
            };
        let start_time = asked.elapsed();
        let (captured, outcome) =
            streams::exchange(pipes, job, control.watcher.as_deref(), &mut ticket).await?;
        // Before the report is taken, so that a request that the job left behind cannot go out unreported.
        if let Some(task) = proxy_task {
            task.abort();
            let _ = task.await;
        }
        let mut result = JobResult {
            start_time,
            network: control.proxy.as_ref().map(|proxy| proxy.report()),
            removed_files: pack::removed_files(&output).map_err(unpackable)?,
            ..verdict::result(id, &job.limits, outcome, captured, isolation)
        };
        let returned = Returned::read(&output).map_err(unpackable)?;
        result.files_truncated |= returned.is_partial;
        Ok(Ran { result, returned })
    }
}
