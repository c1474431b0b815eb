//! `cordon policy list`, `check`, `diff` and `test`

use super::context::{Context, EXIT_FINDINGS};
use crate::job::name_of;
use crate::policy::diff::{self, Direction};
use crate::policy::filter::{FilterMode, compile};
use crate::policy::lint::{self, Finding, Severity};
use crate::policy::syscalls::Arch;
use crate::policy::{Faults, bpf, number};
use anyhow::{Context as _, Result};
use serde_json::json;
use std::path::PathBuf;

pub fn list(context: &Context, wanted: &[String]) -> Result<u8> {
    let names: Vec<&str> = if wanted.is_empty() {
        context.set.names().collect()
    } else {
        wanted.iter().map(String::as_str).collect()
    };
    let policies = names.into_iter().map(|name| context.set.open(name)).collect::<Result<Vec<_>>>()?;
    let mut entries = Vec::new();
    let mut lines = Vec::new();
    for policy in &policies {
        let calls = policy.allowed_calls(Arch::NATIVE);
        let sha256 = policy.sha256();
        entries.push(json!({
            "name": policy.name, "purpose": policy.purpose, "allowed_calls": calls, "sha256": sha256,
        }));
        lines.push(format!("{:10} {}", policy.name, policy.purpose));
        lines.push(format!("{:10} {calls} calls allowed; sha256 {sha256}", ""));
    }
    context.show(&json!({ "policies": entries }), lines)?;
    Ok(0)
}

#[derive(clap::Args)]
pub struct CheckArgs {
    #[arg(required = true, value_name = "POLICY")]
    policies: Vec<String>,
    /// Fail on warnings too
    #[arg(long)]
    deny_warnings: bool,
}

pub fn check(context: &Context, args: &CheckArgs) -> Result<u8> {
    let mut findings = Vec::new();
    for name in &args.policies {
        let errors = match context.set.open(name) {
            Ok(policy) => {
                findings.extend(lint::findings(&policy));
                Vec::from_iter(policy.unusable())
            }
            // Faults in the file are findings. Anything else, such as a missing file, ends the command.
            Err(error) => error.downcast::<Faults>()?.0,
        };
        for place in errors {
            findings.push(Finding { severity: Severity::Error, place });
        }
    }
    let errors = findings.iter().filter(|finding| finding.severity == Severity::Error).count();
    let ok = if args.deny_warnings { findings.is_empty() } else { errors == 0 };
    let lines = findings.iter().map(|Finding { severity, place }| {
        format!("{}:{}:{}: {}: {}", place.file, place.line, place.column, name_of(severity), place.message)
    });
    let summary = format!(
        "{}: {}, {}",
        args.policies.join(", "),
        counted(errors, "error"),
        counted(findings.len() - errors, "warning")
    );
    context.show(&json!({ "ok": ok, "findings": findings }), lines.chain([summary]))?;
    Ok(if ok { 0 } else { EXIT_FINDINGS })
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[derive(clap::Args)]
pub struct DiffArgs {
    a: String,
    b: String,
    /// Exit with 1 if B allows anything that A does not
    #[arg(long)]
    fail_on_widening: bool,
}

pub fn diff(context: &Context, args: &DiffArgs) -> Result<u8> {
    let changes = diff::changes(&context.set.open(&args.a)?, &context.set.open(&args.b)?);
    let widens = changes.iter().any(|change| change.direction == Direction::Widened);
    let lines = changes.iter().map(|change| {
        let example = change
            .example
            .map(|args| format!("\n{:9}for example {}({})", "", change.subject, args.map(number).join(", ")));
        format!(
            "{:8} {}: {} -> {}{}",
            name_of(&change.direction),
            change.subject,
            change.before,
            change.after,
            example.unwrap_or_default()
        )
    });
    context.show(&json!({ "widens": widens, "changes": changes }), lines)?;
    if changes.is_empty() && !context.json {
        eprintln!("no differences");
    }
    Ok(if widens && args.fail_on_widening { EXIT_FINDINGS } else { 0 })
}

#[derive(clap::Args)]
pub struct TestArgs {
    policy: String,
    /// Test this raw BPF against the policy, instead of what the policy compiles to
    #[arg(long, value_name = "FILE")]
    filter: Option<PathBuf>,
}

pub fn test(context: &Context, args: &TestArgs) -> Result<u8> {
    let policy = context.set.open(&args.policy)?.usable()?;
    let filter = match &args.filter {
        Some(path) => std::fs::File::open(path)
            .map_err(Into::into)
            .and_then(bpf::read)
            .with_context(|| path.display().to_string())?,
        None => compile(&policy, Arch::NATIVE, FilterMode::Notify)?,
    };
    let proof = crate::proof::prove(&policy, &filter)?;
    let ok = proof.disagreements.is_empty();
    let wrong = proof.disagreements.iter().map(|wrong| {
        format!("{}: the file says {}; the kernel: {}", wrong.subject, wrong.file, wrong.kernel)
    });
    let summary = format!(
        "{}: {} calls replayed and {} path rights tried; {} disagree",
        if ok { "ok" } else { "FAILED" },
        proof.calls_replayed,
        proof.paths_tried,
        proof.disagreements.len()
    );
    let mut report = json!(proof);
    report["ok"] = ok.into();
    context.show(
        &report,
        wrong.chain(proof.skipped.iter().map(|what| format!("skipped {what}"))).chain([summary]),
    )?;
    Ok(if ok { 0 } else { EXIT_FINDINGS })
}
