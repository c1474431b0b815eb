//! One run of code in one of a session's interpreters.

use super::cell::{Runs, SessionCell, memory_mb_within, too_little_memory};
use super::commands::interpreter_command;
use super::interpreter::{self, DriverReply, Interpreter};
use crate::agent::protocol::{Reply, Request};
use crate::init::FileOperation;
use crate::job::{Code, Job, JobResult, Limits, Problem, ReturnFiles, SessionRun, Status, quoted};
use crate::memory_file::memory_file;
use crate::runner::captured::Captured;
use crate::runner::control::Control;
use crate::runner::outputs::Outputs;
use crate::runner::pack::unpackable;
use crate::runner::returned::Returned;
use crate::runner::source::clean_source;
use crate::runner::{proxied, verdict, warm};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc::UnboundedReceiver;
use wire::protocol::CellRequest;
use wire::{Cause, Exit, Outcome};

const MAX_REPLY_BYTES: usize = 32 << 20;
const START_TIMEOUT_MS: u64 = 30_000;
const KILL_WAIT: Duration = Duration::from_secs(5);
const MOST_INTERPRETERS: usize = 16;

/// What a run has beside its job, whose `env` is the session's.
#[derive(Clone, Default)]
pub struct RunOptions {
    /// Empty for the language's usual one.
    pub context: String,
    /// Where its interpreter starts, if the run has to start one. `None` for that of the session's login.
    pub cwd: Option<String>,
    pub env: BTreeMap<String, String>,
}

/// What came of giving the driver a piece of code.
enum Answer {
    Replied(DriverReply),
    InterpreterEnded(Exit),
    /// It had ended before it was given the code.
    InterpreterWasGone,
    CellEnded,
}

struct Exchange {
    answer: Answer,
    outcome: Outcome,
    captured: Captured,
}

impl SessionCell {
    /// Of the job's limits, the time, CPU time and output are this run's. The cell may grow to `memory_bytes`. Also
    /// says whether this was the interpreter's first run. Not cancel-safe.
    pub async fn run(
        &self,
        job: &Job,
        options: &RunOptions,
        memory_bytes: u64,
        control: &Control,
    ) -> Result<(JobResult, bool), Problem> {
        warm::learn_from_run(&self.cells, job, &self.tenant)?;
        crate::runner::caches::note_commands(&self.cells, job)?;
        let mut runs = self.runs.lock().await;
        if self.is_awake.load(Ordering::Relaxed) {
            // What it has used in the background is not this run's.
            self.measure_between_runs(&mut runs.outcomes).await;
        }
        self.is_in_run.store(true, Ordering::Relaxed);
        let mut ran = self.try_run(&mut runs, job, options, memory_bytes, control).await;
        // A frozen agent cannot say that an interpreter has ended, so that may show only now.
        if matches!(ran, Ok(None)) {
            ran = self.try_run(&mut runs, job, options, memory_bytes, control).await;
        }
        self.is_in_run.store(false, Ordering::Relaxed);
        ran?.ok_or_else(|| {
            Problem::new(Code::Unavailable, "the session's interpreter ended as soon as it had started")
        })
    }

    /// `None` if the interpreter was gone, and has been forgotten.
    async fn try_run(
        &self,
        runs: &mut Runs,
        job: &Job,
        options: &RunOptions,
        memory_bytes: u64,
        control: &Control,
    ) -> Result<Option<(JobResult, bool)>, Problem> {
        runs.interpreters.retain(|_, interpreter| !self.forget_if_ended(interpreter));
        let key = (job.language.clone(), options.context.clone());
        let mut interpreter = match runs.interpreters.remove(&key) {
            Some(interpreter) => interpreter,
            None if runs.interpreters.len() == MOST_INTERPRETERS => {
                let why = format!(
                    "the session has {MOST_INTERPRETERS} interpreters, which is the most; delete a context"
                );
                return Err(Problem::invalid("context", why));
            }
            None => self.start_interpreter(&mut runs.outcomes, job, options, memory_bytes).await?,
        };
        let is_first = interpreter.runs == 1;
        let ran =
            self.run_in(&mut interpreter, &mut runs.outcomes, job, options, memory_bytes, control).await;
        // After an error the run may still be under way.
        let result = ran.inspect_err(|_| self.stop())?;
        if result.as_ref().and_then(|result| result.session.as_ref()).is_some_and(|run| !run.state_lost) {
            runs.interpreters.insert(key, interpreter);
        } else if let Some(agent) = &self.agent {
            agent.forget_interpreter(interpreter.number);
        }
        Ok(result.map(|result| (result, is_first)))
    }

    /// Kills the interpreter of a language and context, if there is one, and nothing that it has started. The cell must
    /// be awake. Not cancel-safe.
    pub async fn end_interpreter(&self, key: &(String, String)) -> Result<(), Problem> {
        let agent = self.agent()?;
        let mut runs = self.runs.lock().await;
        let Some(number) = runs.interpreters.get(key).map(|interpreter| interpreter.number) else {
            return Ok(());
        };
        if agent.ask::<()>(&Request::KillInterpreter { interpreter: number }).await?.is_ok() {
            // Its ports and locks are free only once it has ended.
            let _ = tokio::time::timeout(KILL_WAIT, agent.interpreter_ended(number)).await;
        }
        runs.interpreters.remove(key);
        agent.forget_interpreter(number);
        Ok(())
    }

    fn forget_if_ended(&self, interpreter: &Interpreter) -> bool {
        let Some(agent) = self.agent.as_ref().filter(|agent| agent.exit_of(interpreter.number).is_some())
        else {
            return false;
        };
        agent.forget_interpreter(interpreter.number);
        true
    }

    async fn start_interpreter(
        &self,
        outcomes: &mut UnboundedReceiver<Outcome>,
        job: &Job,
        options: &RunOptions,
        memory_bytes: u64,
    ) -> Result<Interpreter, Problem> {
        let settings = &self.cells.settings;
        let command = interpreter_command(settings, job, settings.runtime_of(job)?);
        let cwd = options.cwd.as_deref().or(job.login.interpreter_folder()).map(String::from);
        // From here on, each run is announced to the agent.
        self.note_code_started();
        // A frozen agent takes the order once the first run has begun.
        let mut interpreter = Interpreter::start(self.agent()?, &command, cwd, job.network.clone()).await?;
        self.await_driver(&mut interpreter, outcomes, job, memory_bytes).await?;
        Ok(interpreter)
    }

    /// An empty run, so that the first real one does not pay for the start.
    pub(super) async fn await_driver(
        &self,
        interpreter: &mut Interpreter,
        outcomes: &mut UnboundedReceiver<Outcome>,
        job: &Job,
        memory_bytes: u64,
    ) -> Result<(), Problem> {
        let limits = Limits { timeout_ms: START_TIMEOUT_MS, cpu_ms: None, output_bytes: 4096, ..job.limits };
        let request = self.request(
            &self.cells.settings.runtime_of(job)?.job("", limits),
            &RunOptions::default(),
            interpreter,
        )?;
        let exchange =
            self.exchange(interpreter, outcomes, &request, &limits, memory_bytes, &Control::default()).await;
        let Exchange { answer, outcome, captured } = exchange.inspect_err(|_| self.stop())?;
        let (cause, lost_a_process) = (outcome.cause, outcome.lost_a_process);
        self.add_spent(outcome);
        if matches!(answer, Answer::Replied(_)) {
            return Ok(());
        }
        self.forget_if_ended(interpreter);
        Err(match cause {
            _ if lost_a_process || cause == Some(Cause::MemoryLimit) => too_little_memory(),
            Some(Cause::Timeout) => {
                Problem::new(Code::Unavailable, "the session's interpreter did not start in time")
            }
            _ => Problem::invalid(
                "limits",
                format_args!(
                    "with these, this policy and this env, the interpreter ended as it started: {}",
                    quoted(String::from_utf8_lossy(&captured.stderr).trim())
                ),
            ),
        })
    }

    fn request(
        &self,
        job: &Job,
        options: &RunOptions,
        interpreter: &Interpreter,
    ) -> Result<Vec<u8>, Problem> {
        let runtime = self.cells.settings.runtime_of(job)?;
        let code = clean_source(&job.code, runtime).code;
        let Some(driver) = runtime.definition.session.as_ref().filter(|driver| driver.takes_input) else {
            return Ok(interpreter::request(&code, None));
        };
        let mut env = BTreeMap::new();
        if !job.network.is_empty() && job.network != interpreter.network {
            env.extend(proxied::variables(&job.network));
        }
        env.extend(options.env.clone());
        if let Some(name) = &driver.deadline_variable {
            // The supervisor's clock starts a moment later, so this is never too late.
            let deadline =
                jiff::Timestamp::now().as_millisecond().saturating_add_unsigned(job.limits.timeout_ms);
            env.insert(name.clone(), deadline.to_string());
        }
        Ok(interpreter::request(&code, Some((&env, &job.stdin))))
    }

    async fn run_in(
        &self,
        interpreter: &mut Interpreter,
        outcomes: &mut UnboundedReceiver<Outcome>,
        job: &Job,
        options: &RunOptions,
        memory_bytes: u64,
        control: &Control,
    ) -> Result<Option<JobResult>, Problem> {
        let request = &self.request(job, options, interpreter)?;
        let is_awake = self.is_awake.load(Ordering::Relaxed);
        let wants_files = job.return_files != ReturnFiles::None;
        if self.is_baseline_stale.swap(!wants_files || is_awake, Ordering::Relaxed) && wants_files {
            // If the cell has ended, the run is about to say so.
            let _ = self.collect(ReturnFiles::None, job, &mut JobResult::default()).await;
        }
        let Exchange { answer, mut outcome, captured } =
            self.exchange(interpreter, outcomes, request, &job.limits, memory_bytes, control).await?;
        if matches!(answer, Answer::InterpreterWasGone) {
            self.add_spent(outcome);
            return Ok(None);
        }
        let mut files = JobResult::default();
        if !matches!(answer, Answer::CellEnded) {
            let collected = match job.return_files {
                ReturnFiles::None => self.files(&FileOperation::Measure, None).await.map(drop),
                returned => self.collect(returned, job, &mut files).await,
            };
            outcome.files_truncated = files.files_truncated || (collected.is_err() && wants_files);
            outcome.disk = self.disk().unwrap_or_default();
        }
        if outcome.cause == Some(Cause::Cancelled) && self.fault().is_some() {
            // Nobody has cancelled it: the session's own code has broken it.
            outcome.cause = None;
            outcome.exit = None;
        }
        let lost_a_process = outcome.lost_a_process;
        if lost_a_process && outcome.exit != Some(Exit::Code(0)) {
            outcome.cause.get_or_insert(Cause::MemoryLimit);
        }
        let mut result =
            verdict::result(control.id.clone(), &job.limits, outcome, captured, self.isolation.clone());
        result.files = files.files;
        if let Some(warning) = clean_source(&job.code, self.cells.settings.runtime_of(job)?).warning {
            result.add_to_message(&warning);
        }
        if lost_a_process && result.status != Status::MemoryLimit {
            result.add_to_message("One of the session's processes ran out of memory, and was killed.");
        }
        let mut run = SessionRun { state_lost: true, ..SessionRun::default() };
        if let Answer::Replied(reply) = answer {
            let outputs = reply.displayed().unwrap_or_else(|| {
                result.add_to_message("What the run displayed was too large or not valid, and was left out.");
                Vec::new()
            });
            run = SessionRun {
                value_output: reply.value_output.filter(|index| *index < outputs.len()),
                outputs,
                error: reply.error,
                value: reply.value,
                images: reply.images.unwrap_or_default(),
                state_lost: false,
            };
            if !matches!(result.status, Status::Ok | Status::Error) {
                result.exit_code = None;
            }
        }
        result.session = Some(run);
        Ok(Some(result))
    }

    /// Fills in `files` and `files_truncated`, with what has changed since the last time.
    pub async fn collect(
        &self,
        returned: ReturnFiles,
        job: &Job,
        result: &mut JobResult,
    ) -> Result<(), Problem> {
        let changed = memory_file().map_err(unpackable)?;
        let operation = FileOperation::Collect { returned, disk_mb: job.limits.disk_mb };
        let done = self.files(&operation, Some(changed.try_clone().map_err(unpackable)?.into())).await?;
        // The session's processes may have changed a file as it was being copied.
        let files = Returned::read(&changed);
        result.files_truncated = files.as_ref().map_or(true, |files| files.is_partial)
            || done.map_or(true, |done| done.is_partial);
        result.files = files.unwrap_or_default().into_output(returned);
        Ok(())
    }

    /// One run, from the supervisor's deadline to its outcome.
    async fn exchange(
        &self,
        interpreter: &mut Interpreter,
        outcomes: &mut UnboundedReceiver<Outcome>,
        request: &[u8],
        limits: &Limits,
        memory_bytes: u64,
        control: &Control,
    ) -> Result<Exchange, Problem> {
        let Limits { timeout_ms, cpu_ms, output_bytes, .. } = *limits;
        let watcher = control.watcher.as_deref();
        self.handle.ask(CellRequest::BeginRun {
            timeout_ms,
            cpu_ms,
            memory_mb: memory_mb_within(limits, memory_bytes),
        })?;
        let mut streams = interpreter.take_streams().await?;
        streams.outputs.resume(output_bytes, watcher);
        if control.drops_middle {
            streams.outputs.keep_ends(output_bytes);
        }
        let mut answer = tokio::select! {
            answer = self.converse(interpreter, &mut streams.outputs, request, output_bytes, control) => answer?,
            _ = self.ended() => Answer::CellEnded,
        };
        let exit = match &answer {
            Answer::Replied(reply) => Some(Exit::Code(reply.exit_code.unwrap_or(0))),
            Answer::InterpreterEnded(exit) => Some(*exit),
            Answer::InterpreterWasGone | Answer::CellEnded => None,
        };
        let outcome = match self.end_run(outcomes).await {
            Some(outcome) => Outcome { exit, ..outcome },
            None => {
                answer = Answer::CellEnded;
                let ending = self.ended().await.clone()?;
                // If its usage has been counted already, only its cause is left to give.
                self.take_ending().unwrap_or(Ok(Outcome { cpu: None, refused: Vec::new(), ..ending }))?
            }
        };
        let captured = streams.outputs.finish(output_bytes, watcher)?;
        interpreter.put_back(streams);
        interpreter.runs += 1;
        Ok(Exchange { answer, outcome, captured })
    }

    async fn converse(
        &self,
        interpreter: &mut Interpreter,
        outputs: &mut Outputs,
        request: &[u8],
        output_bytes: u64,
        control: &Control,
    ) -> Result<Answer, Problem> {
        let (number, runs) = (interpreter.number, interpreter.runs);
        let (mut reader, mut writer) = interpreter.driver.split();
        let is_sent = AtomicBool::new(runs == 0);
        let mut send = std::pin::pin!(async {
            // The agent takes the interpreter that it started last for the one that runs, until it is told otherwise.
            if let Some(agent) = self.agent.as_ref().filter(|_| self.has_run_code() && runs > 0) {
                let is_alive = async {
                    let mut link =
                        agent.connect_uncounted(&Request::BeginRun { interpreter: number }).await.ok()?;
                    link.receive::<Reply<bool>>().await.ok()?.ok()
                };
                // An agent that does not answer is about to lose its cell. The run's deadline holds either way.
                if is_alive.await == Some(false) {
                    return;
                }
            }
            if runs > 0 {
                self.note_code_started();
            }
            is_sent.store(true, Ordering::Relaxed);
            // As an interpreter starts, or where it is the main process, its exit is about to be reported.
            if writer.write_all(request).await.is_ok() || runs == 0 || self.agent.is_none() {
                std::future::pending::<()>().await;
            }
        });
        let mut interpreter_ended = std::pin::pin!(async {
            let Some(agent) = &self.agent else { return std::future::pending().await };
            agent.interpreter_ended(number).await
        });
        let (mut line, mut listening, mut interrupted) = (Vec::new(), true, false);
        loop {
            line.reserve(4096);
            tokio::select! {
                biased;
                () = &mut send => return Ok(Answer::InterpreterWasGone),
                exit = &mut interpreter_ended => {
                    let had_code = is_sent.load(Ordering::Relaxed);
                    return Ok(if had_code { Answer::InterpreterEnded(exit) } else { Answer::InterpreterWasGone });
                }
                () = control.cancel.cancelled(), if !interrupted => {}
                read = reader.read_buf(&mut line), if listening => {
                    listening = read.is_ok_and(|count| count > 0) && line.len() <= MAX_REPLY_BYTES && !line.ends_with(b"\n");
                    match line.strip_suffix(b"\n").map(serde_json::from_slice) {
                        Some(Ok(reply)) => return Ok(Answer::Replied(reply)),
                        _ if !listening && !line.is_empty() => {
                            self.has_bad_reply.store(true, Ordering::Relaxed);
                            self.stop();
                        }
                        _ => {}
                    }
                }
                read = outputs.next(output_bytes, control.watcher.as_deref()) => read?,
            }
            if !interrupted && (control.cancel.is_cancelled() || outputs.overflowed().is_some()) {
                interrupted = true;
                self.handle.ask(CellRequest::Interrupt)?;
            }
        }
    }
}
