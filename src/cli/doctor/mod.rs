//! `cordon doctor`: tries each isolation layer and language on this host, and gives a remedy for each failure.

mod cgroup_limits;

use super::sandbox::{SandboxArgs, without_daemon};
use crate::cell::{Finding, Host, cgroup};
use crate::config::{Config, Layer};
use crate::job::{Job, JobResult, Limits, Status};
use crate::runner::{Control, Runner};
use anyhow::Result;
use serde::Serialize;

#[derive(clap::Args)]
pub struct Args {
    /// Print the checks as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    sandbox: SandboxArgs,
}

#[derive(Serialize)]
struct Check {
    name: String,
    ok: bool,
    detail: String,
    remedy: Option<String>,
    /// A language that is not installed, or a layer that was waived, does not fail the whole.
    required: bool,
}

impl Check {
    fn new(name: impl ToString, outcome: Result<String, (String, String)>) -> Self {
        let (ok, detail, remedy) = match outcome {
            Ok(detail) => (true, detail, None),
            Err((cause, remedy)) => (false, cause, Some(remedy)),
        };
        Self { name: name.to_string(), ok, detail, remedy, required: true }
    }
}

/// A Bash job whose result shows that one layer holds.
struct Trial {
    layer: Layer,
    code: String,
    limits: Limits,
    holds: fn(&JobResult) -> bool,
    shows: &'static str,
}

fn trials() -> Vec<Trial> {
    let limits = Limits { timeout_ms: 60_000, ..Limits::DEFAULT };
    let succeeds: fn(&JobResult) -> bool = |result| result.status == Status::Ok;
    let trial =
        |layer, code: &str, shows| Trial { layer, code: code.to_owned(), limits, holds: succeeds, shows };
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
            holds: |result| result.status == Status::MemoryLimit,
            ..trial(Layer::Memory, "printf -v big '%50000000s'", "a job over its limit is killed")
        },
        Trial {
            limits: Limits { cpu_ms: Some(20), ..limits },
            holds: |result| result.status == Status::CpuLimit,
            ..trial(Layer::Cpu, "while ((SECONDS < 5)); do :; done", "a job over its CPU time is killed")
        },
        Trial {
            limits: Limits { processes: 1, ..limits },
            holds: |result| {
                result.message.as_ref().is_some_and(|message| message.contains("limits.processes"))
            },
            ..trial(Layer::Pids, "exec timeout 5 true", "a job at its limit cannot fork")
        },
        trial(Layer::Landlock, "! echo name > /proc/self/comm", "a path outside the policy is refused"),
        Trial {
            holds: |result| result.denied.iter().any(|denied| denied.syscall == "chroot"),
            ..trial(
                Layer::Seccomp,
                "PATH=$PATH:/usr/sbin chroot /tmp true",
                "a call outside the policy is refused",
            )
        },
    ]
}

pub fn main(args: Args) -> Result<u8> {
    const CELL: &str = "namespaces";
    let checks = examine(args.sandbox.load()?).map(|mut checks| {
        checks.insert(0, Check::new(CELL, Ok("cells get their own user, mount and pid namespaces".into())));
        checks
    });
    let checks = checks.unwrap_or_else(|error| {
        let text = format!("{error:#}");
        let (cause, remedy) =
            text.split_once("\nRemedy: ").unwrap_or((&text, "mend that cause, and try again"));
        vec![Check::new(CELL, Err((cause.to_owned(), remedy.to_owned())))]
    });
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
        let remedy = remedy.map(|remedy| format!("\n{:18}remedy: {remedy}", "")).unwrap_or_default();
        super::print(format_args!("{mark:5} {name:11} {detail}{remedy}"))?;
    }
    Ok(u8::from(!ok))
}

fn examine(mut config: Config) -> Result<Vec<Check>> {
    let missing = Host::probe()?.missing;
    let waived = std::mem::replace(
        &mut config.sandbox.allow_missing,
        missing.iter().map(|found| found.layer).collect(),
    );
    config.ceilings = Default::default();
    without_daemon(config, async |runner| {
        let mut checks = Vec::new();
        for trial in trials() {
            checks.push(match missing.iter().find(|finding| finding.layer == trial.layer) {
                Some(Finding { layer, cause, remedy }) => Check {
                    required: !waived.iter().any(|waiver| waiver.waives(*layer)),
                    ..Check::new(
                        layer,
                        Err((cause.clone(), format!("{remedy}; or pass --allow-missing {layer}"))),
                    )
                },
                None => Check::new(trial.layer, try_layer(&runner, &trial).await),
            });
        }
        checks.push(check_cgroup_limits());
        let settings = runner.settings();
        for runtime in &settings.runtimes.found {
            let (name, program) = (&runtime.name, runtime.program.display());
            let remedy =
                format!("under [runtime.{name}], name another `program`, or add the `paths` that it needs");
            let tried =
                runner.try_out(runtime).await.map_err(|problem| (format!("{program}: {problem}"), remedy));
            checks.push(Check::new(name, tried.map(|version| format!("{version} at {program}"))));
        }
        for (name, definition) in &settings.runtimes.absent {
            checks.push(Check {
                required: false,
                ..Check::new(name, Err(("not installed".into(), definition.remedy(name))))
            });
        }
        Ok(checks)
    })
}

/// Only informs: cordon works the same whether or not these limits can be read.
fn check_cgroup_limits() -> Check {
    let outcome = cgroup_limits::describe(&cgroup::own_folders())
        .map_err(|error| (format!("{error:#}"), "let this user read the files of that cgroup".to_owned()));
    Check { required: false, ..Check::new("cgroup", outcome) }
}

async fn try_layer(runner: &Runner, trial: &Trial) -> Result<String, (String, String)> {
    let remedy = || {
        "check that Bash and coreutils are installed; if so, report this with the kernel's version".to_owned()
    };
    let job = Job::new("bash", &trial.code, trial.limits);
    let result = runner.run(&job, &Control::default()).await.map_err(|problem| (problem.detail, remedy()))?;
    if !(trial.holds)(&result) {
        return Err((
            format!("could not show that {}: {:?} {}", trial.shows, result.status, result.stderr.trim()),
            remedy(),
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
