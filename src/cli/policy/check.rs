//! `cordon policy check`

use super::context::{Context, EXIT_FINDINGS, print_json};
use super::sarif;
use crate::job::name_of;
use crate::policy::Faults;
use crate::policy::lint::{self, Confines, Finding, Severity};
use anyhow::Result;
use serde_json::json;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    /// A line for each finding
    Text,
    /// The same as --json
    Json,
    /// SARIF 2.1.0, for code scanning
    Sarif,
}

#[derive(clap::Args)]
pub struct Args {
    /// The policies to check, each a name or a file
    #[arg(required = true, value_name = "POLICY")]
    policies: Vec<String>,
    /// Fail on warnings too
    #[arg(long)]
    deny_warnings: bool,
    /// How to print the findings
    #[arg(long, default_value = "text", ignore_case = true)]
    format: Format,
}

pub fn main(context: &Context, args: &Args) -> Result<u8> {
    let mut findings = Vec::new();
    for name in &args.policies {
        let mut own = findings_of(context, name)?;
        // Policies that extend one file share its findings.
        own.retain(|finding| !findings.contains(finding));
        findings.extend(own);
    }
    let errors = findings.iter().filter(|finding| finding.severity == Severity::Error).count();
    let ok = if args.deny_warnings { findings.is_empty() } else { errors == 0 };
    let report = json!({ "ok": ok, "findings": findings });
    match args.format {
        Format::Sarif => print_json(&sarif::log(&findings))?,
        Format::Json => print_json(&report)?,
        Format::Text => {
            let summary = format!(
                "{}: {}, {}",
                args.policies.join(", "),
                counted(errors, "error"),
                counted(findings.len() - errors, "warning")
            );
            context.show(&report, findings.iter().map(line).chain([summary]))?;
        }
    }
    Ok(if ok { 0 } else { EXIT_FINDINGS })
}

fn findings_of(context: &Context, name: &str) -> Result<Vec<Finding>> {
    let policy = match context.open(name) {
        Ok(policy) => policy,
        // Faults in the file are findings. Anything else, such as a missing file, ends the command.
        Err(error) => return Ok(error.downcast::<Faults>()?.0.into_iter().map(Finding::invalid).collect()),
    };
    let confines = context.confines(name);
    let mut findings = lint::findings(&policy, &context.set.get("default")?, confines);
    if confines == Confines::Job {
        findings.extend(policy.unusable().map(Finding::invalid));
    }
    Ok(findings)
}

fn line(finding: &Finding) -> String {
    let Finding { severity, id, place, .. } = finding;
    format!("{}:{}:{}: {}: {} [{id}]", place.file, place.line, place.column, name_of(severity), place.message)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
