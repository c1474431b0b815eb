//! `cordon policy explain`

use super::context::Context;
use super::report::{self, EXEMPT, effect, launch_exception, rule_json};
use crate::job::name_of;
use crate::policy::filter::{FilterMode, compile};
use crate::policy::lint::Confines;
use crate::policy::syscalls::{self, Arch};
use crate::policy::{Action, Clause, EXEMPT_CALLS, Policy, RuleSource, bpf, constants, describe};
use anyhow::{Context as _, Result};
use serde_json::json;

#[derive(clap::Args)]
pub struct Args {
    /// A name or a file; gateway, init and unpacker are the policies of cordon's own processes
    policy: String,
    /// A call's name or number [default: report on the whole policy]
    syscall: Option<String>,
    /// Its arguments, as numbers or names such as AF_INET and 'O_RDWR|O_CREAT'; those left out are 0
    #[arg(num_args = 0..=6, allow_negative_numbers = true)]
    args: Vec<String>,
    /// Disassemble the filter that is loaded
    #[arg(long, conflicts_with = "syscall")]
    bpf: bool,
    /// The architecture whose calls and numbers to use
    #[arg(long, default_value_t = Arch::NATIVE)]
    pub arch: Arch,
}

pub fn main(context: &Context, args: &Args) -> Result<u8> {
    let policy = context.open(&args.policy)?;
    if args.bpf {
        let mode = match context.confines(&args.policy) {
            Confines::Job => FilterMode::Notify,
            Confines::OwnProcess => FilterMode::Direct,
        };
        let lines = bpf::disassemble(&compile(&policy, args.arch, mode)?, args.arch);
        context
            .show(&json!({ "arch": args.arch.to_string(), "instructions": lines }), lines.iter().cloned())?;
    } else if let Some(call) = &args.syscall {
        let name = match call.parse() {
            Ok(number) => args
                .arch
                .name_of(number)
                .with_context(|| format!("{} has no call {number}; it would get ENOSYS", args.arch))?,
            Err(_) => syscalls::find(call).map_err(anyhow::Error::msg)?,
        };
        one_call(context, &policy, name, args)?;
    } else {
        report::show(context, &args.policy, &policy, args.arch)?;
    }
    Ok(0)
}

/// A group of the policy file that bears on one system call's verdict.
struct Cause<'a> {
    origin: &'a RuleSource,
    action: Action,
    /// Alternative conditions. Empty if the group has none.
    clauses: &'a [Clause],
}

/// The groups that `clauses` were written in. Neighbouring clauses of one group are merged.
fn allowing_groups(clauses: &[Clause]) -> Vec<Cause<'_>> {
    clauses
        .chunk_by(|a, b| a.origin.place == b.origin.place)
        .map(|clauses| Cause { origin: &clauses[0].origin, action: Action::Allow, clauses })
        .collect()
}

/// Prints the verdict on one system call, and the groups that decide it.
fn one_call(context: &Context, policy: &Policy, call: &str, args: &Args) -> Result<()> {
    let rule = policy.rule(call);
    let given = constants::parse_arguments(args.arch, call, &args.args).map_err(anyhow::Error::msg)?;
    let values = std::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    let (action, matched) = rule.decide(&values);
    let needs_arguments = args.args.is_empty() && !rule.allowed_when.is_empty();

    let confines = context.confines(&args.policy);
    let is_exempt = EXEMPT_CALLS.contains(&call);
    let causes = match matched {
        _ if is_exempt => Vec::new(),
        Some(clause) if !needs_arguments => allowing_groups(std::slice::from_ref(clause)),
        // No single clause decides, so every group that names the call is shown.
        _ => {
            let mut causes = allowing_groups(&rule.allowed_when);
            if let Some(origin) = &rule.origin {
                causes.push(Cause { origin, action: rule.otherwise, clauses: &[] });
            }
            causes
        }
    };

    let (verdict, outcome) = if is_exempt {
        ("exempt".to_owned(), EXEMPT.to_owned())
    } else if needs_arguments {
        (
            "conditional".to_owned(),
            format!("it is allowed only as below; otherwise {}", effect(rule.otherwise, confines)),
        )
    } else {
        (name_of(&action), effect(action, confines).to_owned())
    };
    let mut lines = vec![format!("{call}: {verdict}: {outcome}")];
    if causes.is_empty() && !is_exempt {
        lines.push("  no group names it, and what is not allowed is refused".to_owned());
    }
    for Cause { origin, action, clauses } in &causes {
        let RuleSource { group, reason, place } = origin;
        let mut alternatives = describe::alternatives(call, *clauses).into_iter();
        let when = alternatives.next().map(|first| format!(" when {first}")).unwrap_or_default();
        lines.push(format!("  {}:{}: group {group:?}: {}{when}", place.file, place.line, name_of(action)));
        lines.extend(alternatives.map(|when| format!("      or {when}")));
        lines.push(format!("    {reason}"));
    }
    if launch_exception(policy, confines) == Some(call) {
        lines.push("  one is let through to start the job, before any of its code runs".to_owned());
    }
    if args.arch.calls().all(|(_, name)| name != call) {
        lines.push(format!("  {} has no such call", args.arch));
    }
    let mut rules = Vec::new();
    for cause in &causes {
        let when: Vec<_> = cause.clauses.iter().map(Clause::describe).collect();
        rules.push(rule_json(cause.origin, cause.action, &when));
    }
    let report = json!({
        "policy": policy.name, "syscall": call, "args": given, "verdict": verdict, "rules": rules,
    });
    context.show(&report, lines)
}
