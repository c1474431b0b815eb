//! SandboxFusion's protocol.

mod keep_alive;
mod toolchain;

use crate::config::roles::CODE;
use crate::http::Needs::{Nothing, Permission};
use crate::http::body::JsonBody;
use crate::http::{Protocol, Route, reply, route};
use crate::job::{
    Code, FileRequest, InputFile, JobResult, LimitChoices, MIB, Problem, RunRequest, Status, WorkPath, quoted,
};
use crate::layers::{Caller, Queue, Submission};
use crate::runner::signal_number;
use crate::services::Jobs;
use crate::services::environments::default_runtimes;
use axum::extract::State;
use axum::middleware::{from_fn, map_response};
use axum::response::Response;
use axum::{Extension, Json};
use base64::{Engine, engine::general_purpose::STANDARD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A request for one that this host lacks is a `SandboxError`. Any other unknown name is invalid.
const LANGUAGES: &str = "python pytest python_gpu python2 nodejs typescript jest react bash cpp gtest go go_test java junit rust csharp php sql \
    cuda lua R perl D_ut ruby scala julia kotlin_script verilog lean swift racket";
const PYTEST_FILE: &str = "test_cordon_main.py";
const PYTEST_MAIN: &str = "import pytest\nraise SystemExit(pytest.main())\n";
const DEFAULT_SECONDS: f64 = 10.0;
const OUTPUT_BYTES: u64 = 16 * MIB;
/// How long a request waits for a rate or a full queue. Its clients take a refusal for a wrong answer.
const LONGEST_WAIT: Duration = Duration::from_secs(300);
/// How soon a waiting request notices a stop.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

const PROTOCOL: Protocol = Protocol {
    documents_idempotency_key: false,
    wrap: |handler| handler.route_layer(map_response(reword)).route_layer(from_fn(keep_alive::when_late)),
    ..Protocol::DEFAULT
};

#[rustfmt::skip]
pub fn routes() -> Vec<Route> {
    vec![
        route("GET /v1/ping", Nothing, ping, "SandboxFusion: whether the daemon answers")
            .gives::<String>(200),
        route("POST /run_code", Permission(CODE), run_code, "SandboxFusion: run a job")
            .takes::<FusionRequest>().gives::<FusionResult>(200)
            .gives::<Invalid>(422).gives::<FusionResult>(504).speaks(PROTOCOL),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct FusionRequest {
    code: String,
    language: String,
    /// In seconds.
    compile_timeout: Option<f64>,
    run_timeout: Option<f64>,
    /// Also the size of the stack. Absent, or 0 or less, the tenant's ceiling, with the default stack.
    #[serde(rename = "memory_limit_MB")]
    memory_limit_mb: Option<f64>,
    stdin: Option<String>,
    /// Base64, by path.
    files: Option<BTreeMap<String, Option<String>>>,
    fetch_files: Option<Vec<String>>,
}

#[derive(Default, Serialize, JsonSchema)]
enum FusionStatus {
    Success,
    Failed,
    #[default]
    SandboxError,
}

#[derive(Serialize, JsonSchema)]
enum StepStatus {
    Finished,
    TimeLimitExceeded,
}

#[derive(Serialize, JsonSchema)]
struct FusionStep {
    status: StepStatus,
    /// In seconds.
    execution_time: f64,
    return_code: Option<i32>,
    stdout: String,
    stderr: String,
}

#[derive(Default, Serialize, JsonSchema)]
struct FusionResult {
    status: FusionStatus,
    message: String,
    compile_result: Option<FusionStep>,
    run_result: Option<FusionStep>,
    executor_pod_name: Option<String>,
    files: BTreeMap<String, String>,
}

#[derive(Serialize, JsonSchema)]
struct Invalid {
    detail: [InvalidField; 1],
}

#[derive(Serialize, JsonSchema)]
struct InvalidField {
    loc: [&'static str; 1],
    msg: String,
    r#type: &'static str,
}

fn sandbox_error(message: String) -> FusionResult {
    FusionResult { message, ..FusionResult::default() }
}

async fn reword(response: Response) -> Response {
    match response.extensions().get().cloned() {
        Some(Problem {
            code: Code::Malformed | Code::Invalid | Code::IdempotencyMismatch, detail, ..
        }) => reply::reworded(
            response,
            422,
            Invalid { detail: [InvalidField { loc: ["body"], msg: detail, r#type: "value_error" }] },
        ),
        Some(Problem { code: Code::SandboxFault, detail, .. }) => {
            reply::reworded(response, 200, sandbox_error(detail))
        }
        // The one status that both of its clients retry.
        Some(Problem { code, detail, .. }) if code.status() == 503 => {
            reply::reworded(response, 504, sandbox_error(detail))
        }
        _ => response,
    }
}

async fn ping() -> Json<&'static str> {
    Json("pong")
}

async fn run_code(
    State(jobs): State<Arc<Jobs>>,
    State(queue): State<Arc<Queue>>,
    Extension(caller): Extension<Caller>,
    Extension(keep_alive): Extension<keep_alive::KeepAlive>,
    JsonBody(mut request): JsonBody<FusionRequest>,
) -> Result<Json<FusionResult>, Problem> {
    if !LANGUAGES.split_whitespace().any(|known| known == request.language)
        && jobs.runner.settings().runtimes.name_of(&request.language).is_none()
    {
        return Err(Problem::invalid("language", format_args!("{} is unknown", quoted(&request.language))));
    }
    let wanted = request.fetch_files.take().unwrap_or_default();
    let submission = match prepare(&jobs, caller, request) {
        Err(problem) if matches!(problem.code, Code::Invalid | Code::TooLarge) => {
            return Ok(Json(sandbox_error(problem.detail)));
        }
        other => Arc::new(other?),
    };
    jobs.check_abuse(&submission)?;
    let timeouts_ms = submission.job.limits.timeout_ms + submission.job.compile_timeout_ms.unwrap_or(0);
    let _countdown = keep_alive.begin_after(Duration::from_millis(timeouts_ms));
    let _cancel_on_drop = submission.control.cancel.clone().drop_guard();
    let began = Instant::now();
    let result = loop {
        match jobs.submit_uncancelled(submission.clone()).await {
            Err(Problem { code: Code::RateLimited | Code::QueueFull, retry_after: Some(wait), .. })
                if began.elapsed() + wait < LONGEST_WAIT =>
            {
                tokio::time::sleep(wait.min(LONGEST_PAUSE)).await;
                queue.check_open()?;
            }
            Ok(JobResult { status: Status::Interrupted, .. }) => return Err(Problem::stopping()),
            other => break other?,
        }
    };
    let files = fetched(wanted, &submission.job.files, &result);
    Ok(Json(FusionResult { files, ..result.into() }))
}

fn prepare(jobs: &Jobs, caller: Caller, request: FusionRequest) -> Result<Submission, Problem> {
    let ceilings = caller.ceilings();
    let milliseconds = |seconds: Option<f64>| {
        ((seconds.unwrap_or(DEFAULT_SECONDS) * 1000.0).ceil() as u64).clamp(1, ceilings.timeout_ms)
    };
    // SandboxFusion raises the stack's limit to the memory limit, and leaves it alone if there is none.
    let (memory_mb, stack_mb) = match request.memory_limit_mb {
        Some(asked) if asked > 0.0 => {
            let memory_mb = ceilings.memory_mb.min(asked.ceil() as u64);
            (memory_mb, Some(memory_mb.min(ceilings.stack_mb)))
        }
        _ => (ceilings.memory_mb, None),
    };
    let limits = LimitChoices {
        timeout_ms: Some(milliseconds(request.run_timeout)),
        memory_mb: Some(memory_mb),
        stack_mb,
        output_bytes: Some(OUTPUT_BYTES.min(ceilings.output_bytes)),
        ..LimitChoices::default()
    };
    let file = |path: &str, content, content_base64| {
        Ok(FileRequest {
            path: WorkPath::new(path).map_err(|why| Problem::invalid("files", why))?,
            content,
            content_base64,
            executable: None,
        })
    };
    let given = request
        .files
        .into_iter()
        .flatten()
        .filter(|(path, content)| content.is_some() && !path.contains("IGNORE_THIS_FILE"));
    let mut files =
        given.map(|(path, content)| file(&path, None, content)).collect::<Result<Vec<_>, Problem>>()?;
    let mut language = request.language;
    let mut code = request.code;
    let mut args = None;
    if language == "pytest" {
        files.push(file(PYTEST_FILE, Some(std::mem::replace(&mut code, PYTEST_MAIN.into())), None)?);
        language = "python".into();
        args = Some(["-p", "no:cacheprovider", PYTEST_FILE].map(String::from).into());
    }
    let settings = jobs.runner.settings();
    let runtime = default_runtimes(&settings, &caller)?.get(&language)?;
    // SandboxFusion saves the code under a random name, so a caller may send a `main.py` of its own.
    let usual = runtime.definition.file.clone();
    let mut save_as = None;
    if files.iter().any(|file| file.path == usual) {
        save_as = WorkPath::new(&format!("cordon_{}", usual.as_str())).ok();
    }
    let request_as_own = RunRequest {
        language,
        code: toolchain::source(runtime, code),
        args,
        compiler_args: Some(toolchain::compiler_args(runtime)),
        runtime_args: Some(toolchain::runtime_args(runtime)),
        stdin: request.stdin,
        files: Some(files),
        limits: Some(limits),
        save_as,
        ..RunRequest::default()
    };
    let mut submission = jobs.prepare(caller, request_as_own)?;
    submission.job.compile_timeout_ms = Some(milliseconds(request.compile_timeout));
    Ok(submission)
}

/// A file that the job did not change is not in its result, so it comes from the request.
fn fetched(wanted: Vec<String>, given: &[InputFile], result: &JobResult) -> BTreeMap<String, String> {
    let made: HashMap<_, _> =
        result.files.iter().filter_map(|file| Some((&*file.path, file.content_base64.as_ref()?))).collect();
    let mut given: HashMap<_, _> = given.iter().map(|file| (file.path.as_str(), &file.content)).collect();
    for path in &result.removed_files {
        given.remove(path.as_str());
    }
    // One file can be asked for in many spellings, so the total needs a limit of its own.
    let mut files = BTreeMap::new();
    let mut room = 128 * MIB as usize;
    for name in wanted {
        let Ok(path) = WorkPath::new(name.strip_prefix("/work/").unwrap_or(&name)) else { continue };
        let content = match (made.get(path.as_str()), given.get(path.as_str())) {
            (Some(changed), _) => (*changed).clone(),
            // If the result's files were cut short, a missing one may have changed after all.
            (None, Some(unchanged)) if !result.files_truncated => STANDARD.encode(unchanged),
            _ => continue,
        };
        let Some(left) = room.checked_sub(content.len()) else { break };
        room = left;
        files.insert(name, content);
    }
    files
}

fn step(
    status: Status,
    wall_ms: f64,
    return_code: Option<i32>,
    stdout: String,
    stderr: String,
) -> FusionStep {
    let (status, return_code) = match status {
        Status::Timeout | Status::CpuLimit => (StepStatus::TimeLimitExceeded, None),
        Status::Ok => (StepStatus::Finished, Some(0)),
        // Its clients take 0 for success, and a job can be stopped just as it exits.
        _ => (StepStatus::Finished, return_code.filter(|code| *code != 0).or(Some(-libc::SIGKILL))),
    };
    FusionStep { status, execution_time: wall_ms / 1000.0, return_code, stdout, stderr }
}

impl From<JobResult> for FusionResult {
    fn from(
        JobResult { status, exit_code, signal, message, stdout, stderr, compile, usage, .. }: JobResult,
    ) -> Self {
        let message = message
            .unwrap_or_default()
            .replace("limits.timeout_ms", "run_timeout")
            .replace("limits.memory_mb", "memory_limit_MB");
        if status == Status::Cancelled {
            return sandbox_error(message);
        }
        let return_code = exit_code.or(signal.as_deref().and_then(signal_number).map(|number| -number));
        let failed_to_compile = status == Status::CompileError;
        let compile_result = compile.map(|compile| {
            let ending = if failed_to_compile && compile.status == Status::Ok {
                Status::Error
            } else {
                compile.status
            };
            step(ending, compile.usage.wall_ms, return_code, String::new(), compile.stderr)
        });
        let run_result = if failed_to_compile {
            None
        } else {
            Some(step(status, usage.wall_ms, return_code, stdout, stderr))
        };
        let status = if status == Status::Ok { FusionStatus::Success } else { FusionStatus::Failed };
        Self { status, message, compile_result, run_result, ..Self::default() }
    }
}
