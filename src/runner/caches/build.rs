//! Runs the command that builds a cache, in a cell that has nothing of any tenant's.

use super::toolchain;
use crate::init::StartOptions;
use crate::job::{Limits, Size, Status, name_of, quoted};
use crate::runner::control::Control;
use crate::runner::execute::Cells;
use crate::runner::launch::{Launch, RunningCell};
use crate::runner::{pack, streams, verdict};
use crate::runtime::Runtime;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::fs::File;

/// One core, so that tenants keep the others. The cache's files count towards the memory.
const LIMITS: Limits =
    Limits { timeout_ms: 600_000, memory_mb: 1536, processes: 256, disk_mb: 512, ..Limits::DEFAULT };

/// Gives the cache's files as an archive. `stamp` is the toolchain's, from before the build.
pub async fn run(cells: &Cells, runtime: &Runtime, stamp: &str) -> Result<File> {
    let limits = LIMITS.clamped(&cells.settings.ceilings);
    let (argv, variables) = runtime.cache_command(&limits).context("the language has no cache")?;
    let mut env = runtime.environment(&limits);
    env.extend(variables);
    let job = runtime.job("", limits);
    let options =
        StartOptions { returns_whole_disk: true, size: Size::of(&job.limits), ..StartOptions::default() };
    let input = pack::with_command(&job, &wire::command::encode(&argv, &env), &options, None);

    let control = Control::default();
    let launch = cells.launcher(&job, &control).launch(input, None).await;
    let Launch::Started(cell) = launch.map_err(|problem| anyhow!(problem.detail))? else {
        bail!("its cell ended before the command started");
    };
    let RunningCell { mut ticket, pipes, isolation, output, .. } = *cell;
    let exchanged = streams::exchange(pipes, &job, None, &mut ticket).await;
    let (captured, outcome) = exchanged.map_err(|problem| anyhow!(problem.detail))?;
    let result = verdict::result(String::new(), &limits, outcome, captured, isolation);

    let last_line = result.stderr.trim().lines().last().unwrap_or_default();
    ensure!(
        result.status == Status::Ok,
        "its command ended as {}: {}",
        name_of(&result.status),
        quoted(last_line)
    );
    ensure!(!result.files_truncated, "it has too many files, or too large ones");
    let stamp_now = toolchain::stamp(cells, runtime, &control).await;
    ensure!(stamp_now.as_deref() == Some(stamp), "the toolchain changed meanwhile");
    Ok(output)
}
