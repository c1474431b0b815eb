//! `cordon policy learn`

use super::context::Context;
use super::convert::Output;
use super::recorder::{self, AllowedCall};
use crate::cli::run::read_program;
use crate::cli::sandbox::without_daemon;
use crate::config::{Config, Waiver, units};
use crate::job::{Job, JobResult, LimitChoices, Status, name_of};
use crate::policy::filter::FilterMode;
use crate::policy::lint::{self, Confines};
use crate::policy::syscalls::Arch;
use crate::policy::{Action, LAUNCH_CALLS, Policy, Right, Rule, write};
use crate::runner::{Control, Runner};
use anyhow::{Context as _, Result, ensure};
use serde_json::json;
use std::collections::BTreeSet;
use std::path::PathBuf;

/// Whether a run makes these depends on when a signal happens to arrive.
const BY_CHANCE: [&str; 2] = ["rt_sigreturn", "restart_syscall"];

#[derive(clap::Args)]
#[command(
    after_help = "The program is run several times, each in a fresh cell. Only what these runs do is learned. A call that they make keeps the base policy's conditions, and gets no narrower ones."
)]
pub struct Args {
    /// The program, or - for standard input
    file: PathBuf,
    /// The language [default: by the file's extension, else python]
    #[arg(short, long, value_name = "LANG")]
    language: Option<String>,
    /// The policy that the result is never wider than
    #[arg(long, default_value = "default", value_name = "POLICY")]
    base: String,
    /// A file to give the program as its input
    #[arg(long, value_name = "FILE")]
    stdin: Option<PathBuf>,
    /// Wall-clock time for each run [default: 15s]
    #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
    timeout: Option<u64>,
    /// Go on without these layers where the host lacks them
    #[arg(long, value_name = "LAYERS", value_delimiter = ',', ignore_case = true)]
    allow_missing: Vec<Waiver>,
    #[command(flatten)]
    output: Output,
    /// The program's arguments
    #[arg(last = true)]
    args: Vec<String>,
}

struct Lab<'a> {
    config: Config,
    job: Job,
    args: &'a Args,
}

impl Lab<'_> {
    fn run(&self, policy: &Policy) -> Result<JobResult> {
        self.run_with(policy, FilterMode::Notify, async |runner, job| {
            Ok(runner.run(job, &Control::default()).await?)
        })
    }

    /// The calls that one run makes and `policy` allows.
    fn record(&self, policy: &Policy) -> Result<BTreeSet<AllowedCall>> {
        self.run_with(policy, FilterMode::Record, async |runner, job| {
            let (sender, listener) = std::sync::mpsc::channel();
            let policy = policy.clone();
            let recording =
                std::thread::spawn(move || Some(recorder::record(&listener.recv().ok()?, &policy)));
            runner.run(job, &Control { seccomp_listener: Some(sender), ..Control::default() }).await?;
            recording.join().ok().flatten().context("no system call can be recorded without seccomp")
        })
    }

    fn run_with<T>(
        &self,
        policy: &Policy,
        mode: FilterMode,
        work: impl AsyncFnOnce(&Runner, &Job) -> Result<T>,
    ) -> Result<T> {
        let mut config = self.config.clone();
        config.own_policy = Some((policy.clone(), mode));
        without_daemon(config, async |runner| {
            let settings = runner.settings();
            let language = self
                .args
                .language
                .as_deref()
                .or(settings.runtimes.language_of(&self.args.file))
                .unwrap_or(crate::runtime::DEFAULT_LANGUAGE);
            let mut job =
                Job { language: language.to_owned(), policy: policy.name.clone(), ..self.job.clone() };
            runner.check(&mut job)?;
            work(&runner, &job).await
        })
    }
}

pub fn main(context: &Context, args: &Args) -> Result<u8> {
    let base = context.set.open(&args.base)?.usable()?;
    let mut config = context.config.clone();
    config.sandbox.allow_missing.extend(&args.allow_missing);
    let limits = LimitChoices { timeout_ms: args.timeout, ..LimitChoices::default() }
        .resolve(&config.job_defaults(), &config.ceilings())?;
    let stdin = args
        .stdin
        .as_ref()
        .map(|path| std::fs::read(path).with_context(|| format!("cannot read {}", path.display())));
    let job = Job {
        code: read_program(&args.file)?,
        stdin: stdin.transpose()?.unwrap_or_default(),
        args: args.args.clone(),
        ..Job::new("", "", limits)
    };
    let lab = Lab { config, job, args };

    let runs = [lab.run(&base)?, lab.run(&base)?];
    let first = &runs[0];
    let last_words = first.message.as_deref().or(first.stderr.trim().lines().last()).unwrap_or_default();
    ensure!(
        first.status == Status::Ok,
        "under {}, the program ends as {}: {last_words}",
        base.name,
        name_of(&first.status)
    );
    // What differs between two runs anyway says nothing of a policy.
    let traits = |run: &JobResult| {
        [json!(run.status), json!(run.stdout), json!(run.stderr), json!(run.files), json!(run.denied)]
    };
    let [once, again] = runs.each_ref().map(traits);
    let runs_alike = |policy: &Policy| {
        lab.run(policy).is_ok_and(|run| {
            traits(&run).iter().zip(once.iter().zip(&again)).all(|(now, (a, b))| a != b || now == a)
        })
    };

    let mut policy = narrowed(&base, &(&lab.record(&base)? | &lab.record(&base)?));
    ensure!(
        runs_alike(&policy),
        "the program does not make the same calls on every run, so no policy was learned"
    );
    for (right, path) in base
        .paths
        .lists()
        .into_iter()
        .rev()
        .flat_map(|(right, paths)| paths.into_iter().map(move |path| (right, path)))
    {
        // Writing includes reading, which may be all that the program needs.
        let replacements: &[_] = if right == Right::Write { &[None, Some(Right::Read)] } else { &[None] };
        for weaker in replacements {
            let mut fewer = policy.clone();
            fewer.paths.0.entry(right).or_default().remove(path);
            if let Some(weaker) = weaker {
                fewer.paths.add(*weaker, path);
            }
            if runs_alike(&fewer) {
                policy = fewer;
                break;
            }
        }
    }
    let findings = lint::review(&policy, &context.set.get("default")?, Confines::Job);
    policy.accepted.retain(|name, _| findings.iter().any(|finding| finding.is_covered_by(name)));
    replace_reasons(&mut policy, &base.name);
    policy.purpose = format!("Runs {}", args.file.file_name().unwrap_or_default().to_string_lossy());

    let mut notes = vec![format!(
        "Learned on {} within the {} policy. Calls and files that these runs did not use are refused, so other input may need more.",
        Arch::NATIVE,
        base.name
    )];
    notes.push(format!(
        "Arguments are not learned: a call keeps each rule of {} that it met, whole, so ioctl or prctl may allow far more than the program used.",
        base.name
    ));
    notes.extend(
        first
            .denied
            .iter()
            .map(|denied| format!("The program tried {}, which {} refuses too.", denied.syscall, base.name)),
    );
    let text = write::to_toml(&policy, &notes);
    args.output.deliver(
        context,
        text.as_bytes(),
        json!({ "policy": text, "allowed_calls": policy.allowed_calls(Arch::NATIVE) }),
        &notes,
    )
}

/// The base's reasons speak of calls and groups that the learned policy may lack, so they would not be true of it.
fn replace_reasons(policy: &mut Policy, base: &str) {
    let used = format!("The program, or starting it, needs these. The rule is that of the {base} policy.");
    let kept = format!("As in the {base} policy.");
    for rule in policy.rules.values_mut() {
        for clause in &mut rule.allowed_when {
            clause.origin.reason = used.as_str().into();
        }
        if let Some(origin) = &mut rule.origin {
            let reason = if rule.otherwise == Action::Allow { &used } else { &kept };
            origin.reason = reason.as_str().into();
        }
    }
    for reason in policy.accepted.values_mut() {
        *reason = format!("The {base} policy accepts this.");
    }
}

/// `base`, allowing only what was `made`: each call's number, with the clause that allowed it.
fn narrowed(base: &Policy, made: &BTreeSet<AllowedCall>) -> Policy {
    let mut policy = base.clone();
    policy.rules.retain(|call, rule: &mut Rule| {
        if LAUNCH_CALLS.contains(&call.as_str()) {
            return true;
        }
        let was_made = |clause| {
            made.iter().any(|(number, by)| Arch::NATIVE.name_of(*number) == Some(call) && *by == clause)
        };
        let mut places = 0..;
        rule.allowed_when.retain(|_| was_made(places.next()));
        match rule.otherwise {
            Action::Allow => was_made(None) || BY_CHANCE.contains(&call.as_str()),
            Action::Refuse => !rule.allowed_when.is_empty(),
            Action::Skip | Action::Absent | Action::Invalid | Action::Kill => true,
        }
    });
    policy
}
