//! `cordon doctor`: tries each isolation layer and language on this host, and gives a remedy for each failure.

mod cgroup_limits;
mod fonts;

use super::sandbox::{SandboxArgs, without_daemon};
use crate::config::{Config, Waiver};
use crate::disk_helper::{NoHardLimit, missing_hard_limit};
use crate::host::container::{self, Obstacle};
use crate::host::{MissingLayer, PreparedHost};
use crate::job::name_of;
use crate::job::{Job, JobResult, Limits, Status};
use crate::runner::{Control, Runner};
use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;
use wire::Layer;

#[derive(clap::Args)]
pub struct Args {
    /// Print the checks as JSON
    #[arg(long)]
    json: bool,
    /// Of the languages, try only this one
    #[arg(short, long, value_name = "NAME")]
    language: Option<String>,
    #[command(flatten)]
    sandbox: SandboxArgs,
}

#[derive(Serialize)]
struct Check {
    name: String,
    ok: bool,
    detail: String,
    remedy: Option<String>,
    /// A language that is not installed, or a layer that was waived, does not make the command fail.
    required: bool,
}

/// Why a check failed, and what the operator can do about it.
struct Failure {
    cause: String,
    remedy: String,
}

impl Failure {
    fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into() }
    }
}

impl From<Obstacle> for Check {
    fn from(Obstacle { name, cause, remedy }: Obstacle) -> Self {
        Self::new(name, Err(Failure::new(cause, remedy)))
    }
}

impl Check {
    fn new(name: impl ToString, outcome: Result<String, Failure>) -> Self {
        let name = name.to_string();
        match outcome {
            Ok(detail) => Self { name, ok: true, detail, remedy: None, required: true },
            Err(Failure { cause, remedy }) => {
                Self { name, ok: false, detail: cause, remedy: Some(remedy), required: true }
            }
        }
    }
}

/// A Bash job whose result shows that one isolation layer is enforced.
struct Trial {
    layer: Layer,
    code: String,
    limits: Limits,
    /// Whether the result is the one that an enforced layer gives.
    passed: fn(&JobResult) -> bool,
    /// What a pass proves, for the report.
    shows: &'static str,
}

fn trials() -> Vec<Trial> {
    let limits = Limits { timeout_ms: 60_000, ..Limits::DEFAULT };
    let succeeds: fn(&JobResult) -> bool = |result| result.status == Status::Ok;
    let trial =
        |layer, code: &str, shows| Trial { layer, code: code.to_owned(), limits, passed: succeeds, shows };
    let namespace = |layer, name: &str| {
        let ours = std::fs::read_link(format!("/proc/self/ns/{name}")).unwrap_or_default();
        let code = format!("own=$(readlink /proc/self/ns/{name}) && [ \"$own\" != '{}' ]", ours.display());
        trial(layer, &code, "a job has its own namespace")
    };
    vec![
        namespace(Layer::Net, "net"),
        namespace(Layer::Ipc, "ipc"),
        namespace(Layer::Uts, "uts"),
        namespace(Layer::Cgroupns, "cgroup"),
        Trial {
            limits: Limits { memory_mb: 16, ..limits },
            passed: |result| result.status == Status::MemoryLimit,
            ..trial(Layer::Memory, "printf -v big '%50000000s'", "a job over its limit is killed")
        },
        Trial {
            limits: Limits { cpu_ms: Some(20), ..limits },
            passed: |result| result.status == Status::CpuLimit,
            ..trial(Layer::Cpu, "while ((SECONDS < 5)); do :; done", "a job over its CPU time is killed")
        },
        Trial {
            limits: Limits { processes: 1, ..limits },
            passed: |result| {
                result.message.as_ref().is_some_and(|message| message.contains("limits.processes"))
            },
            ..trial(Layer::Pids, "exec timeout 5 true", "a job at its limit cannot fork")
        },
        trial(Layer::Landlock, "! echo name > /proc/self/comm", "a path outside the policy is refused"),
        Trial {
            // A container's filter may refuse chroot before cordon sees it, but has to allow unshare.
            passed: |result| {
                result.denied.iter().any(|denied| denied.syscall == "chroot" || denied.syscall == "unshare")
            },
            ..trial(
                Layer::Seccomp,
                "PATH=$PATH:/usr/sbin chroot /tmp true; unshare --user true",
                "a call outside the policy is refused",
            )
        },
    ]
}

pub fn main(args: Args) -> Result<u8> {
    // No other check can run unless a cell can be built, so that failure is reported alone.
    const FIRST_CHECK: &str = "namespaces";
    let checks = match run_checks(args.sandbox.load()?, args.language.as_deref()) {
        Ok(mut checks) => {
            let detail = "cells get their own user, mount and pid namespaces".to_owned();
            checks.insert(0, Check::new(FIRST_CHECK, Ok(detail)));
            checks
        }
        Err(error) => {
            let text = format!("{error:#}");
            let failure = match text.split_once("\nRemedy: ") {
                Some((cause, remedy)) => Failure::new(cause, remedy.replace("\nRemedy: ", "\n")),
                None => Failure::new(text, "mend that cause, and try again"),
            };
            vec![Check::new(FIRST_CHECK, Err(failure))]
        }
    };
    let ok = checks.iter().all(|check| check.ok || !check.required);
    if args.json {
        super::print_json(&serde_json::json!({ "ok": ok, "checks": checks }))?;
        return Ok(u8::from(!ok));
    }
    for Check { name, ok, detail, remedy, required } in checks {
        let mark = if ok {
            "ok"
        } else if required {
            "FAIL"
        } else {
            "--"
        };
        let indent = format!("\n{:18}", "");
        let remedy = match remedy {
            Some(remedy) => format!("{indent}remedy: {}", remedy.replace('\n', &indent)),
            None => String::new(),
        };
        super::print(format_args!("{mark:5} {name:11} {detail}{remedy}"))?;
    }
    Ok(u8::from(!ok))
}

fn run_checks(mut config: Config, language: Option<&str>) -> Result<Vec<Check>> {
    let missing = PreparedHost::new(nix::unistd::getpid())?.missing;
    // Waive every layer for now, so that those which the host has can still be tried.
    let waived = std::mem::replace(&mut config.sandbox.allow_missing, Waiver::value_variants().to_vec());
    config.ceilings = Default::default();
    without_daemon(config, async |runner| {
        let mut checks = Vec::new();
        for trial in trials() {
            checks.push(match missing.iter().find(|missing| missing.layer == trial.layer) {
                Some(MissingLayer { layer, cause, remedy }) => Check {
                    required: !waived.iter().any(|waiver| waiver.layers().contains(layer)),
                    ..Check::new(
                        name_of(layer),
                        Err(Failure::new(
                            cause,
                            format!("{remedy}; or pass --allow-missing {}", name_of(layer)),
                        )),
                    )
                },
                None => Check::new(name_of(&trial.layer), try_layer(&runner, &trial).await),
            });
        }
        checks.extend(container::missing_capabilities().map(Check::from));
        // Cells then share the daemon's id, as an ordinary user's do.
        checks.extend(container::too_few_ids().map(|few| Check { required: false, ..few.into() }));
        checks.push(check_cgroup_limits());
        checks.push(check_disks());
        let settings = runner.settings();
        let chosen = language.and_then(|asked| settings.runtimes.name_of(asked)).map(|name| name.to_string());
        if let (Some(asked), None) = (language, &chosen) {
            let failure =
                Failure::new(format!("{asked:?} is unknown"), "leave out --language to list them all");
            checks.push(Check::new("language", Err(failure)));
        }
        let is_wanted = |name: &str| language.is_none() || chosen.as_deref() == Some(name);
        for runtime in settings.runtimes.found.iter().filter(|runtime| is_wanted(&runtime.name)) {
            let (name, program) = (&runtime.name, runtime.program.display());
            let remedy =
                format!("under [runtime.{name}], name another `program`, or add the `paths` that it needs");
            let tried = runner
                .try_out(runtime)
                .await
                .map_err(|problem| Failure::new(format!("{program}: {problem}"), remedy));
            checks.push(Check::new(name, tried.map(|version| format!("{version} at {program}"))));
        }
        if let Some(outcome) = fonts::describe(&runner).await {
            let outcome = outcome.map_err(|cause| Failure::new(cause, fonts::REMEDY));
            checks.push(Check { required: false, ..Check::new("fonts", outcome) });
        }
        if settings.pool_cells > 0 {
            checks.push(check_templates(&runner).await);
        }
        for (name, definition) in settings.runtimes.absent.iter().filter(|(name, _)| is_wanted(name)) {
            checks.push(Check {
                required: false,
                ..Check::new(name, Err(Failure::new("not installed", definition.remedy(name))))
            });
        }
        Ok(checks)
    })
}

/// Only informs: cordon works the same whether or not these limits can be read.
fn check_cgroup_limits() -> Check {
    let outcome = cgroup_limits::describe(&crate::host::own_cgroup())
        .map_err(|error| Failure::new(format!("{error:#}"), "let this user read the files of that cgroup"));
    Check { required: false, ..Check::new("cgroup", outcome) }
}

/// Only informs: jobs and sessions in memory need no disk, and one on disk says in its `isolation` what it lacks.
fn check_disks() -> Check {
    if let Some(obstacle) = container::no_right_to_mount() {
        return Check { name: "disks".to_owned(), required: false, ..obstacle.into() };
    }
    let outcome = match missing_hard_limit() {
        None => Ok("a session on disk gets an ext4 image, so its disk_mb is a hard limit".to_owned()),
        Some(NoHardLimit { cause, remedy }) => {
            Err(Failure::new(format!("a session on disk gets a folder with no hard limit: {cause}"), remedy))
        }
    };
    Check { required: false, ..Check::new("disks", outcome) }
}

/// Only informs: a job whose template cannot be used starts cold.
async fn check_templates(runner: &Runner) -> Check {
    const REMEDY: &str = "these jobs start cold; keep the library from printing, or from starting a thread, as it is \
        imported, such as with a variable in the runtime's `env`";
    if let Some(obstacle) = container::no_right_to_inspect() {
        return Check { name: "templates".to_owned(), required: false, ..obstacle.into() };
    }
    let runtimes = &runner.settings().runtimes;
    let mut causes = Vec::new();
    for runtime in &runtimes.found {
        for template in runner.try_templates(runtime).await {
            let preloads = runtimes.preload_names(&runtime.name, template.preloads).join(", ");
            causes.push(format!("{} [{preloads}]: {}", runtime.name, template.cause));
        }
    }
    let outcome = if causes.is_empty() {
        Ok("each one for warm starts can be used".to_owned())
    } else {
        Err(Failure::new(causes.join("; "), REMEDY))
    };
    Check { required: false, ..Check::new("templates", outcome) }
}

async fn try_layer(runner: &Runner, trial: &Trial) -> Result<String, Failure> {
    const REMEDY: &str =
        "check that Bash and coreutils are installed; if so, report this with the kernel's version";
    let job = Job::new("bash", &trial.code, trial.limits);
    let result = runner
        .run(&job, &Control::default())
        .await
        .map_err(|problem| Failure::new(problem.detail, REMEDY))?;
    if !(trial.passed)(&result) {
        return Err(Failure::new(
            format!("could not show that {}: {:?} {}", trial.shows, result.status, result.stderr.trim()),
            REMEDY,
        ));
    }
    let version = match trial.layer {
        Layer::Landlock => result.isolation.landlock_abi.map(|abi| format!(" (ABI {abi})")),
        Layer::Memory | Layer::Cpu | Layer::Pids => {
            result.isolation.cgroup.map(|version| format!(" (cgroup {version})"))
        }
        _ => None,
    };
    Ok(format!("{}{}", trial.shows, version.unwrap_or_default()))
}
