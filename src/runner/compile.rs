//! Compiles in a cell of its own, and carries what that made into the run's.

use super::caches;
use super::compiled_programs::InputsHash;
use super::compiler_cell::{usual_limits, warm_start};
use super::control::Control;
use super::execute::Cells;
use super::pack::{self, Ran};
use super::returned::Returned;
use crate::job::{Compiled, InputFile, Job, JobResult, Problem, Status, name_of};
use crate::runtime::{CommandInputs, Compile, Runtime};
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

pub async fn compile_then(
    cells: &Cells,
    job: &Job,
    runtime: &Runtime,
    compile: &Compile,
    entry: &CommandInputs,
    control: &Control,
    run: impl AsyncFnOnce(&Job) -> Result<JobResult, Problem>,
) -> Result<JobResult, Problem> {
    // An error is what this run alone ends with. The next that needs the program compiles it again.
    let compiling = async || match compile_or_reuse(cells, job, runtime, compile, entry, control).await {
        Ok(ran) if ran.result.status != Status::Cancelled => Ok(ran),
        unfinished => Err(unfinished.map(|ran| ran.result.clone())),
    };
    let Ran { result: step, returned: Returned { files, .. } } =
        match control.compilation.done.get_or_try_init(compiling).await {
            Ok(ran) => &**ran,
            Err(ending) => return ending.map(|step| without_run(&step, control, false)),
        };
    let reused = control.compilation.charged.swap(true, Ordering::Relaxed);
    if let Some(message) = failure(step) {
        let (status, message) = (Status::CompileError, Some(message));
        return Ok(JobResult { status, message, ..without_run(step, control, reused) });
    }
    let made_paths: HashSet<_> = files.iter().map(|made| &made.path).collect();
    let kept = |given: &&InputFile| !made_paths.contains(&given.path);
    let made = files.iter().filter(|made| made.path != entry.file);
    let built = Job { files: job.files.iter().filter(kept).chain(made).cloned().collect(), ..job.clone() };
    if let Err(problem) = built.check_files(&entry.file, pack::page_bytes()) {
        let message = Some(format!("The compiled program does not fit the job's folder ({problem})."));
        let status = Status::CompileError;
        return Ok(JobResult { status, message, exit_code: None, ..without_run(step, control, reused) });
    }
    Ok(JobResult { compile: Some(summary(step, reused)), ..run(&built).await? })
}

/// The job's own limits, variables, arguments, volumes and policy are for its run alone.
async fn compile_or_reuse(
    cells: &Cells,
    job: &Job,
    runtime: &Runtime,
    compile: &Compile,
    entry: &CommandInputs,
    control: &Control,
) -> Result<Arc<Ran>, Problem> {
    let mut limits = usual_limits(runtime);
    limits.timeout_ms = job.compile_timeout_ms.unwrap_or(limits.timeout_ms);
    limits.disk_mb = limits.disk_mb.max(job.limits.disk_mb);
    let limits = limits.clamped(&cells.settings.ceilings);
    let command = |cache_folder| runtime.compile_command(compile, entry, &job.files, &limits, cache_folder);
    let (plain_argv, env) = command(None);
    let (code, files) = (job.code.clone(), job.files.clone());
    let step = Job { code, files, env, ..runtime.job("", limits) };

    let (mut reuse_key, mut cache_folder) = (None, None);
    if let (Some(tenant), Some(stamp)) =
        (&control.tenant, &caches::toolchain_stamp(cells, job, control).await)
    {
        // The shared cache does not change what is compiled, so it is no input.
        let inputs = InputsHash::of(&step, entry.file.as_str(), &plain_argv, stamp);
        if let Some(ran) = cells.programs.get(tenant, inputs) {
            control.compilation.charged.store(true, Ordering::Relaxed);
            return Ok(ran);
        }
        reuse_key = Some((tenant, inputs));
        cache_folder = caches::cache_folder(cells, job, stamp).await?;
    }
    let (argv, _) = command(cache_folder.as_deref());
    let ran = Arc::new(run_compiler(cells, &step, runtime, entry, &argv, control).await?);
    if let Some((tenant, inputs)) = reuse_key
        && failure(&ran.result).is_none()
    {
        cells.programs.keep(tenant, inputs, &ran);
    }
    Ok(ran)
}

async fn run_compiler(
    cells: &Cells,
    step: &Job,
    runtime: &Runtime,
    entry: &CommandInputs,
    argv: &[String],
    control: &Control,
) -> Result<Ran, Problem> {
    let warm = warm_start(cells, step, runtime, control)?;
    let quiet = Control { cancel: control.cancel.clone(), ..Control::default() };
    let mut ran =
        cells.execute(step, pack::archive(step, runtime, Some(&entry.file), argv), warm, &quiet).await?;
    // Nothing reads these, and a program that is kept for reuse would hold them uncounted.
    ran.result.removed_files = Vec::new();
    // Some compilers report on stdout.
    let JobResult { stdout, stderr, stdout_base64, stderr_base64, files_truncated, exit_code, .. } =
        &mut ran.result;
    stderr.insert_str(0, &std::mem::take(stdout));
    *stdout_base64 = None;
    *stderr_base64 = None;
    // The program was too large to carry over, so the step did not succeed after all.
    if *exit_code == Some(0) && *files_truncated {
        *exit_code = None;
    }
    Ok(ran)
}

fn failure(step: &JobResult) -> Option<String> {
    Some(match step.status {
        Status::Ok if !step.files_truncated => return None,
        Status::Ok => "The compiled program is too large; make its static data smaller.".to_owned(),
        Status::Error | Status::OutputLimit => {
            "The code did not compile; the compiler's messages are in stderr.".to_owned()
        }
        other => format!(
            "The compiler, which has limits of its own, ended as {}; simplify the code.",
            name_of(&other)
        ),
    })
}

fn summary(step: &JobResult, reused: bool) -> Compiled {
    Compiled { status: step.status, usage: step.usage, stderr: step.stderr.clone(), reused }
}

/// The result of a job that got no further than `step`.
fn without_run(step: &JobResult, control: &Control, reused: bool) -> JobResult {
    let (id, compile) = (control.id.clone(), Some(summary(step, reused)));
    JobResult { id, compile, usage: Default::default(), files_truncated: false, ..step.clone() }
}
