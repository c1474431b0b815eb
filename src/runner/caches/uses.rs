//! Decides which jobs can use which cache. That is all that a job's text decides: none of it reaches a build.

use super::{service, toolchain};
use crate::job::{Job, Problem};
use crate::runner::control::Control;
use crate::runner::execute::Cells;
use crate::runner::pattern::pattern;
use crate::runtime::{Runtime, SHELL, WRAPPERS_FOLDER};
use std::borrow::Cow;

/// A text that changes whenever the job's toolchain does. `None` for a job with no tenant, which shares nothing
/// with another, and if the toolchain's files cannot be listed.
pub async fn toolchain_stamp(cells: &Cells, job: &Job, control: &Control) -> Option<String> {
    control.tenant.as_ref()?;
    if cells.settings.is_image(job.root()) {
        // An image never changes.
        return Some(job.root().to_owned());
    }
    // Any other environment has the host's compilers.
    toolchain::stamp(cells, cells.settings.runtimes.get(&job.language).ok()?, control).await
}

/// Where the job's compiler finds its cache, if that is ready and of use to it.
pub async fn cache_folder(cells: &Cells, job: &Job, stamp: &str) -> Result<Option<String>, Problem> {
    let settings = &cells.settings;
    if !settings.has_shared_caches || settings.is_image(job.root()) {
        return Ok(None);
    }
    let runtime = settings.runtimes.get(&job.language)?;
    let Some(cache) = runtime.shared_cache() else { return Ok(None) };
    if let Some(code) = &cache.code
        && !mentions(job, code)?
    {
        return Ok(None);
    }
    Ok(service::find(cells, runtime, stamp).await)
}

/// A Bash job that runs a toolchain gets the wrappers at the front of its `PATH`.
pub fn with_wrappers<'a>(cells: &Cells, job: &'a Job, runtime: &Runtime) -> Result<Cow<'a, Job>, Problem> {
    if runtime.name != SHELL || job.env.contains_key("PATH") || !note_commands(cells, job)? {
        return Ok(Cow::Borrowed(job));
    }
    let usual = runtime.environment(&job.limits).remove("PATH").unwrap_or_default();
    let mut job = job.clone();
    job.env.insert("PATH".to_owned(), format!("{WRAPPERS_FOLDER}:{usual}"));
    Ok(Cow::Owned(job))
}

/// Whether the job's code, files or arguments run a wrapper. If so, that wrapper's cache is checked in the background, and
/// built if it has to be.
pub fn note_commands(cells: &Cells, job: &Job) -> Result<bool, Problem> {
    if cells.settings.is_image(job.root()) {
        return Ok(false);
    }
    let mut runs_wrapper = false;
    for runtime in &cells.settings.runtimes.found {
        if let Some(code) = runtime.shared_cache().and_then(|cache| cache.wrapper_code.as_ref())
            && mentions(job, code)?
        {
            runs_wrapper = true;
            check_in_background(cells, runtime);
        }
    }
    Ok(runs_wrapper)
}

fn check_in_background(cells: &Cells, runtime: &Runtime) {
    if !cells.settings.has_shared_caches {
        return;
    }
    let Ok(turn) = cells.caches.checking.clone().try_lock_owned() else { return };
    let (cells, runtime) = (cells.clone(), runtime.clone());
    tokio::spawn(async move {
        if let Some(stamp) = toolchain::stamp(&cells, &runtime, &Control::default()).await {
            service::find(&cells, &runtime, &stamp).await;
        }
        drop(turn);
    });
}

fn mentions(job: &Job, code: &str) -> Result<bool, Problem> {
    let wanted = pattern(code)?;
    let in_files = job.files.iter().any(|file| wanted.is_match(&file.content));
    Ok(in_files || wanted.is_match(&job.code) || wanted.is_match(job.args.join(" ").as_bytes()))
}
