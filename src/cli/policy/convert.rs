//! `cordon policy export` and `import`

use super::context::{Context, EXIT_FINDINGS, to_json};
use crate::document::{Document, escape_for_terminal};
use crate::policy::filter::{FilterMode, compile};
use crate::policy::syscalls::Arch;
use crate::policy::{Action, bpf, oci, write};
use anyhow::{Context as _, Result, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use std::io::{IsTerminal, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Output {
    /// Write here instead of to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Output {
    /// Writes `content` to the output file or to stdout. With `--json`, stdout gets `report` with the notes
    /// in it instead; without, the notes go to stderr.
    pub(super) fn deliver(
        &self,
        context: &Context,
        content: &[u8],
        mut report: Value,
        notes: &[String],
    ) -> Result<u8> {
        match &self.output {
            Some(path) => {
                std::fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))?
            }
            None if context.json => {}
            None => {
                let printable = std::str::from_utf8(content).is_ok_and(|text| !text.contains('\0'));
                ensure!(
                    printable || !std::io::stdout().is_terminal(),
                    "raw BPF is not for a terminal; pass -o FILE"
                );
                std::io::stdout().write_all(content).and_then(|()| std::io::stdout().flush())?;
            }
        }
        report["notes"] = json!(notes);
        if !context.json {
            for note in notes {
                eprintln!("note: {}", escape_for_terminal(note));
            }
        }
        context.show(&report, []).map(|()| 0)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// A seccomp profile for Docker, Podman and runc
    #[value(alias = "docker")]
    Oci,
    /// Raw BPF, for `bwrap --seccomp`
    Bpf,
}

#[derive(clap::Args)]
pub struct ExportArgs {
    /// The policy to export: a name or a file
    policy: String,
    /// What to write
    #[arg(long, default_value = "oci", ignore_case = true)]
    format: Format,
    /// The architecture that the filter is for
    #[arg(long, default_value_t = Arch::NATIVE)]
    pub arch: Arch,
    #[command(flatten)]
    output: Output,
}

pub fn export(context: &Context, args: &ExportArgs) -> Result<u8> {
    let policy = context.open(&args.policy)?;
    let (content, report, mut notes) = match args.format {
        Format::Oci => {
            let (profile, notes) = oci::export(&policy, args.arch)?;
            (format!("{}\n", to_json(&profile)?).into_bytes(), json!(profile), notes)
        }
        Format::Bpf => {
            let bytes = bpf::to_bytes(&compile(&policy, args.arch, FilterMode::Direct)?);
            let report = json!({ "arch": args.arch.to_string(), "bpf_base64": STANDARD.encode(&bytes) });
            (bytes, report, vec!["BPF cannot express the Landlock paths, which are left out".to_owned()])
        }
    };
    notes.push(
        "without cordon's supervisor, refused calls are not named and a flood of them is not stopped"
            .to_owned(),
    );
    if policy.action("execve") != Action::Allow {
        notes.push(
            "execve is not allowed, and only cordon lets the first one through, so no program will start"
                .to_owned(),
        );
    }
    args.output.deliver(context, &content, report, &notes)
}

#[derive(clap::Args)]
pub struct ImportArgs {
    /// A seccomp profile, or a container's config.json; - for standard input
    profile: PathBuf,
    /// The architecture whose rules to take, where the profile tells them apart
    #[arg(long, default_value_t = Arch::NATIVE)]
    arch: Arch,
    /// Only `oci` can be imported
    #[arg(long, hide = true, value_parser = ["oci", "docker"])]
    format: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub fn import(context: &Context, args: &ImportArgs) -> Result<u8> {
    let path = if args.profile.as_os_str() == "-" { "/dev/stdin".as_ref() } else { args.profile.as_path() };
    let (policy, mut notes) = oci::import(&Document::read(path)?, args.arch, &context.set.get("default")?)?;
    let fault = policy.unusable().map(|fault| fault.message);
    if let Some(fault) = &fault {
        notes.insert(0, fault.clone());
    }
    let text = write::to_toml(&policy, &notes);
    let report = json!({ "policy": text, "usable": fault.is_none() });
    args.output.deliver(context, text.as_bytes(), report, &notes)?;
    if let Some(fault) = fault {
        eprintln!(
            "error: the policy is written, but cordon will not load it: {}. Edit it, then run `cordon policy check`",
            escape_for_terminal(&fault)
        );
        return Ok(EXIT_FINDINGS);
    }
    Ok(0)
}
