//! `cordon policy explain`

use super::context::Context;
use crate::job::name_of;
use crate::policy::filter::{FilterMode, compile};
use crate::policy::syscalls::{self, Arch};
use crate::policy::{Action, Clause, Policy, RuleSource, bpf, constants, lint};
use anyhow::{Context as _, Result};
use serde_json::{Value, json};

#[derive(clap::Args)]
pub struct Args {
    policy: String,
    /// A call's name or number
    syscall: Option<String>,
    /// Its arguments, as numbers or names such as AF_INET and 'O_RDWR|O_CREAT'; those left out are 0
    #[arg(num_args = 0..=6, allow_negative_numbers = true)]
    args: Vec<String>,
    /// Disassemble the filter that jobs get
    #[arg(long, conflicts_with = "syscall")]
    bpf: bool,
    #[arg(long, default_value_t = Arch::NATIVE)]
    pub arch: Arch,
}

fn effect(action: Action) -> &'static str {
    match action {
        Action::Allow => "it goes ahead",
        Action::Refuse => "it fails with EPERM, and the result names it",
        Action::Skip => "it returns 0 and does nothing",
        Action::Absent => "it fails quietly with ENOSYS",
        Action::Invalid => "it fails quietly with EINVAL",
        Action::Kill => "it ends the job as a policy_violation",
    }
}

pub fn main(context: &Context, args: &Args) -> Result<u8> {
    let policy = context.set.open(&args.policy)?;
    if args.bpf {
        let lines = bpf::disassemble(&compile(&policy, args.arch, FilterMode::Notify)?, args.arch);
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
        let groups = groups(&policy, args.arch);
        let describe = |group: &Group| {
            let mut entry = rule_json(group.origin, group.action, &group.when);
            entry["calls"] = json!(group.calls);
            entry
        };
        let whole = json!({
            "name": policy.name, "purpose": policy.purpose, "sha256": policy.sha256(), "paths": policy.paths.lists(),
            "groups": groups.iter().map(describe).collect::<Value>(), "accepted": policy.accepted,
        });
        context.show(&whole, markdown_report(&policy, &groups, args.arch))?;
    }
    Ok(0)
}

fn rule_json(origin: &RuleSource, action: Action, when: &[String]) -> Value {
    let RuleSource { group, reason, place } = origin;
    json!({ "group": group, "action": action, "when": when, "reason": reason, "file": place.file, "line": place.line })
}

/// A group of the policy file that bears on one system call's verdict.
struct Cause<'a> {
    origin: &'a RuleSource,
    action: Action,
    /// Alternative conditions. Empty if the group has none.
    when: Vec<String>,
}

/// The groups that `clauses` were written in. Neighbouring clauses of one group are merged.
fn allowing_groups(clauses: &[Clause]) -> Vec<Cause<'_>> {
    let mut causes: Vec<Cause> = Vec::new();
    for clause in clauses {
        match causes.last_mut() {
            Some(last) if last.origin.place == clause.origin.place => last.when.push(clause.describe()),
            _ => causes.push(Cause {
                origin: &clause.origin,
                action: Action::Allow,
                when: vec![clause.describe()],
            }),
        }
    }
    causes
}

/// Prints the verdict on one system call, and the groups that decide it.
fn one_call(context: &Context, policy: &Policy, call: &str, args: &Args) -> Result<()> {
    let rule = policy.rule(call);
    let given = constants::parse_arguments(args.arch, call, &args.args).map_err(anyhow::Error::msg)?;
    let values = std::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    let (action, matched) = rule.decide(&values);
    let needs_arguments = args.args.is_empty() && !rule.allowed_when.is_empty();

    let causes = match matched {
        Some(clause) if !needs_arguments => allowing_groups(std::slice::from_ref(clause)),
        // No single clause decides, so every group that names the call is shown.
        _ => {
            let mut causes = allowing_groups(&rule.allowed_when);
            if let Some(origin) = &rule.origin {
                causes.push(Cause { origin, action: rule.otherwise, when: Vec::new() });
            }
            causes
        }
    };

    let (verdict, outcome) = if needs_arguments {
        (
            "conditional".to_owned(),
            format!("it is allowed only as below; otherwise {}", effect(rule.otherwise)),
        )
    } else {
        (name_of(&action), effect(action).to_owned())
    };
    let mut lines = vec![format!("{call}: {verdict}: {outcome}")];
    if causes.is_empty() {
        lines.push("  no group names it, and what is not allowed is refused".to_owned());
    }
    for Cause { origin, action, when } in &causes {
        let RuleSource { group, reason, place } = origin;
        let when =
            if when.is_empty() { String::new() } else { format!(" when {}", when.join("\n      or ")) };
        lines.push(format!("  {}:{}: group {group:?}: {}{when}", place.file, place.line, name_of(action)));
        lines.push(format!("    {reason}"));
    }
    if args.arch.calls().all(|(_, name)| name != call) {
        lines.push(format!("  {} has no such call", args.arch));
    }
    let rules: Value =
        causes.iter().map(|cause| rule_json(cause.origin, cause.action, &cause.when)).collect();
    let report = json!({
        "policy": policy.name, "syscall": call, "args": given, "verdict": verdict, "rules": rules,
    });
    context.show(&report, lines)
}

struct Group<'a> {
    origin: &'a RuleSource,
    action: Action,
    when: Vec<String>,
    calls: Vec<&'a str>,
}

impl Group<'_> {
    fn is_for(&self, origin: &RuleSource, action: Action) -> bool {
        self.action == action
            && self.origin.place.file == origin.place.file
            && self.origin.group == origin.group
            && self.origin.reason == origin.reason
    }
}

/// The groups still in force after inheritance, with the calls that `arch` has.
fn groups<'a>(policy: &'a Policy, arch: Arch) -> Vec<Group<'a>> {
    let mut groups: Vec<Group> = Vec::new();
    let mut add = |call: &'a str, origin: &'a RuleSource, action: Action, when: Option<String>| {
        let index = match groups.iter().position(|group| group.is_for(origin, action)) {
            Some(index) => index,
            None => {
                groups.push(Group { origin, action, when: Vec::new(), calls: Vec::new() });
                groups.len() - 1
            }
        };
        let group = &mut groups[index];
        if let Some(when) = when
            && !group.when.contains(&when)
        {
            group.when.push(when);
        }
        if group.calls.last() != Some(&call) {
            group.calls.push(call);
        }
    };
    for (_, call) in arch.calls() {
        let rule = policy.rule(call);
        for clause in &rule.allowed_when {
            add(call, &clause.origin, Action::Allow, Some(clause.describe()));
        }
        if let Some(origin) = &rule.origin {
            add(call, origin, rule.otherwise, None);
        }
    }
    groups.sort_by_key(|group| (group.action, group.origin.place.file.clone(), group.origin.place.line));
    groups
}

/// Escapes text for a Markdown table or list.
fn escape(text: &str) -> String {
    text.replace('|', "\\|").replace('<', "\\<").replace(char::is_control, " ")
}

/// Joins `items`, each as a Markdown code span.
fn code_spans(items: &[impl AsRef<str>], separator: &str) -> String {
    let spans: Vec<_> =
        items.iter().map(|item| format!("`{}`", item.as_ref().replace(['|', '`', '\n'], "?"))).collect();
    spans.join(separator)
}

/// The report on a whole policy.
fn markdown_report(policy: &Policy, groups: &[Group], arch: Arch) -> Vec<String> {
    let mut lines = vec![
        format!("# Policy {}\n\n{}\n", escape(&policy.name), escape(&policy.purpose)),
        format!(
            "It allows {} of the {} system calls of {arch}. SHA-256: `{}`\n",
            policy.allowed_calls(arch),
            arch.calls().count(),
            policy.sha256()
        ),
    ];
    lines.extend(paths_section(policy));
    let sections = [
        (Action::Allow, "Allowed"),
        (Action::Refuse, "Refused"),
        (Action::Skip, "Skipped"),
        (Action::Absent, "Absent"),
        (Action::Invalid, "Invalid"),
        (Action::Kill, "Fatal"),
    ];
    for (action, title) in sections {
        lines.extend(calls_section(groups, action, title));
    }
    let unnamed: Vec<_> =
        arch.calls().map(|(_, call)| call).filter(|call| !policy.rules.contains_key(*call)).collect();
    lines.push(format!(
        "\n## Everything else\n\nRefused, since no group names them: {}.\n",
        code_spans(&unnamed, ", ")
    ));
    lines.push(
        "A call that meets none of its conditions is refused too. Calls through the 32-bit and x32 entries \
         end the job."
            .to_owned(),
    );
    lines.extend(risks_section(policy));
    lines
}

fn paths_section(policy: &Policy) -> Vec<String> {
    let mut lines = vec![
        "## Landlock paths\n".to_owned(),
        "Each covers all beneath it. `$runtime` is the read-only folders of interpreters and libraries.\n"
            .to_owned(),
        "| Right | Paths |\n|---|---|".to_owned(),
    ];
    for (right, paths) in policy.paths.lists() {
        let paths = if paths.is_empty() { "none".into() } else { code_spans(&paths, ", ") };
        lines.push(format!("| {} | {paths} |", name_of(&right)));
    }
    lines
}

fn calls_section(groups: &[Group], action: Action, title: &str) -> Vec<String> {
    let mut lines = vec![
        format!("\n## {title} calls\n\nWhen a job makes one, {}.\n", effect(action)),
        "| Group | Calls | Reason | Source |\n|---|---|---|---|".to_owned(),
    ];
    for Group { origin, when, calls, .. } in groups.iter().filter(|group| group.action == action) {
        let when =
            if when.is_empty() { String::new() } else { format!(" when {}", code_spans(when, " or ")) };
        let source = escape(&format!("{}:{}", origin.place.file, origin.place.line));
        lines.push(format!(
            "| {} | {}{when} | {} | {source} |",
            escape(&origin.group),
            code_spans(calls, ", "),
            escape(&origin.reason)
        ));
    }
    lines
}

fn risks_section(policy: &Policy) -> Vec<String> {
    let mut lines = vec!["\n## Risks\n".to_owned()];
    let risks = lint::risks(policy);
    if risks.is_empty() {
        lines.push("None of the risky calls or paths is allowed.".to_owned());
    }
    for risk in risks {
        lines.push(match policy.accepted.get(&risk.subject) {
            Some(reason) => format!("- {}. Accepted: {}", escape(&risk.why), escape(reason)),
            None => format!("- {}. **Not accepted.**", escape(&risk.why)),
        });
    }
    lines
}
