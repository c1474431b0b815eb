//! `cordon policy list` and `test`

use super::context::{Context, EXIT_FINDINGS};
use crate::policy::bpf;
use crate::policy::filter::{FilterMode, compile};
use crate::policy::syscalls::Arch;
use anyhow::{Context as _, Result};
use serde_json::json;
use std::path::PathBuf;

pub fn list(context: &Context, wanted: &[String]) -> Result<u8> {
    let names: Vec<&str> = if wanted.is_empty() {
        context.set.names().collect()
    } else {
        wanted.iter().map(String::as_str).collect()
    };
    let policies = names.into_iter().map(|name| context.open(name)).collect::<Result<Vec<_>>>()?;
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
pub struct TestArgs {
    /// The policy to test: a name or a file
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
