//! Runs a checker in a cell of its own. Its arguments and exit codes are those of testlib, which most judges use.

use crate::job::{Checked, InputFile, Job, JobResult, MIB, Problem, Status, Verdict, WorkPath};
use crate::runner::{Control, Runner};

/// In the order of the checker's arguments.
const FILE_NAMES: [&str; 3] = ["input.txt", "output.txt", "expected.txt"];
/// testlib's `_fail`: the checker, or the expected output, is at fault.
const FAILED_EXIT_CODE: i32 = 3;
const MOST_OUTPUT_CHARS: usize = 4096;

/// What a checker reads.
pub struct Evidence<'a> {
    pub input: &'a [u8],
    pub output: Vec<u8>,
    pub expected: &'a [u8],
}

/// Refuses a checker whose own files would be overwritten.
pub fn check_file_names(checker: &Job) -> Result<(), Problem> {
    for file in &checker.files {
        let top = file.path.as_str().split('/').next().unwrap_or_default();
        if FILE_NAMES.contains(&top) {
            return Err(Problem::invalid(
                "checker.files",
                format!("{top} is one of the checker's arguments"),
            ));
        }
    }
    Ok(())
}

/// `control` is the judged job's.
pub async fn run(
    runner: &Runner,
    checker: &Job,
    evidence: Evidence<'_>,
    control: &Control,
) -> Result<JobResult, Problem> {
    let mut job = checker.clone();
    let contents = [evidence.input.to_vec(), evidence.output, evidence.expected.to_vec()];
    let mut needed_mb = 0;
    for (name, content) in FILE_NAMES.into_iter().zip(contents) {
        needed_mb += content.len() as u64 / MIB;
        job.args.push(name.to_owned());
        job.run_files.push(InputFile {
            path: WorkPath::new(name).map_err(Problem::fault)?,
            content,
            executable: false,
        });
    }
    job.limits.disk_mb = runner.settings().ceilings.disk_mb.min(job.limits.disk_mb + needed_mb);
    let own = Control {
        id: control.id.clone(),
        tenant: control.tenant.clone(),
        cancel: control.cancel.clone(),
        ..Control::default()
    };
    runner.run(&job, &own).await
}

pub fn verdict(checker: &JobResult) -> Verdict {
    match checker.status {
        Status::Ok => Verdict::Accepted,
        Status::Error if checker.exit_code != Some(FAILED_EXIT_CODE) => Verdict::WrongAnswer,
        _ => Verdict::CheckerError,
    }
}

pub fn summary(checker: &JobResult) -> Checked {
    let mut usage = checker.usage;
    usage.cpu_ms = Some(checker.charged_cpu_ms());
    let output = checker.stdout.chars().chain(checker.stderr.chars()).take(MOST_OUTPUT_CHARS).collect();
    let compiled = checker.compile.as_ref().is_some_and(|compile| !compile.reused);
    Checked { status: checker.status, exit_code: checker.exit_code, output, compiled, usage }
}
