//! `cordon policy explain`'s report on a whole policy, as Markdown or JSON.

use super::context::{Context, OwnProcess};
use crate::job::name_of;
use crate::policy::lint::{self, Confines, Finding};
use crate::policy::syscalls::Arch;
use crate::policy::{Action, EXEMPT_CALLS, Policy, Right, RuleSource, describe};
use anyhow::Result;
use serde_json::{Value, json};

/// What happens to a call with this action.
pub fn effect(action: Action, confines: Confines) -> &'static str {
    match (action, confines) {
        (Action::Allow, _) => "it goes ahead",
        (Action::Refuse, Confines::Job) => "it fails with EPERM, and the result names it",
        (Action::Refuse, Confines::OwnProcess) => "it fails with EPERM",
        (Action::Skip, _) => "it returns 0 and does nothing",
        (Action::Absent, _) => "it fails quietly with ENOSYS",
        (Action::Invalid, _) => "it fails quietly with EINVAL",
        (Action::Kill, Confines::Job) => "it ends the job as a policy_violation",
        (Action::Kill, Confines::OwnProcess) => "it ends the process",
    }
}

pub const EXEMPT: &str = "a kernel that has it lets it past every filter, for its own tracing";

/// The one call that the supervisor lets through although the policy never allows it, so that the job can start.
pub fn launch_exception(policy: &Policy, confines: Confines) -> Option<&'static str> {
    let call = if policy.forbids_opening() { "openat" } else { "execve" };
    if confines == Confines::Job && !policy.rule(call).ever_allows() { Some(call) } else { None }
}

pub fn rule_json(origin: &RuleSource, action: Action, when: &[String]) -> Value {
    let RuleSource { group, reason, place } = origin;
    json!({ "group": group, "action": action, "when": when, "reason": reason, "file": place.file, "line": place.line })
}

struct Report<'a> {
    policy: &'a Policy,
    arch: Arch,
    confines: Confines,
    process: Option<&'a OwnProcess>,
    groups: Vec<Group<'a>>,
    findings: Vec<Finding>,
}

/// `name` is the command's argument that gave `policy`.
pub fn show(context: &Context, name: &str, policy: &Policy, arch: Arch) -> Result<()> {
    let confines = context.confines(name);
    let report = Report {
        policy,
        arch,
        confines,
        process: context.own_process(name),
        groups: groups(policy, arch),
        findings: lint::review(policy, &context.set.get("default")?, confines),
    };
    context.show(&report.json(), report.markdown())
}

struct Group<'a> {
    origin: &'a RuleSource,
    action: Action,
    calls: Vec<&'a str>,
    /// Each alternative by itself, in numbers.
    when: Vec<String>,
    /// The same, merged and with names.
    readable_when: Vec<String>,
}

/// The groups still in force after inheritance, with the calls that `arch` has.
fn groups(policy: &Policy, arch: Arch) -> Vec<Group<'_>> {
    let mut groups: Vec<Group> = Vec::new();
    for (_, call) in arch.calls().filter(|(_, call)| !EXEMPT_CALLS.contains(call)) {
        let rule = policy.rule(call);
        let mut own = Vec::new();
        for clauses in rule.allowed_when.chunk_by(|a, b| a.origin.place == b.origin.place) {
            own.push(Group {
                origin: &clauses[0].origin,
                action: Action::Allow,
                calls: vec![call],
                when: clauses.iter().map(|clause| clause.describe()).collect(),
                readable_when: describe::alternatives(call, clauses),
            });
        }
        if let Some(origin) = &rule.origin {
            let action = rule.otherwise;
            own.push(Group {
                origin,
                action,
                calls: vec![call],
                when: Vec::new(),
                readable_when: Vec::new(),
            });
        }
        for group in own {
            match groups.iter_mut().find(|other| other.says_the_same_as(&group)) {
                Some(other) => other.calls.push(call),
                None => groups.push(group),
            }
        }
    }
    groups.sort_by_key(|group| (group.action, group.origin.place.file.clone(), group.origin.place.line));
    groups
}

impl Group<'_> {
    fn says_the_same_as(&self, other: &Self) -> bool {
        self.action == other.action
            && self.when == other.when
            && self.origin.place.file == other.origin.place.file
            && self.origin.group == other.origin.group
            && self.origin.reason == other.origin.reason
    }
}

impl Report<'_> {
    fn json(&self) -> Value {
        let policy = self.policy;
        let group_json = |group: &Group| {
            let mut entry = rule_json(group.origin, group.action, &group.when);
            entry["calls"] = json!(group.calls);
            entry
        };
        let risk_json = |finding: &Finding| {
            let mut entry = json!(finding);
            entry["accepted"] = json!(finding.accepted_because(policy));
            entry
        };
        let mut exposures = Vec::new();
        for (risk, calls) in lint::exposures(policy) {
            exposures.push(json!({ "id": risk.id, "reason": risk.reason, "calls": calls }));
        }
        let mut implied = json!({});
        for right in Right::ALL {
            implied[name_of(&right)] = json!(policy.paths.implied(right));
        }
        json!({
            "name": policy.name, "purpose": policy.purpose, "sha256": policy.sha256(), "paths": policy.paths.lists(),
            "implied_paths": implied, "groups": self.groups.iter().map(group_json).collect::<Value>(),
            "accepted": policy.accepted, "risks": self.findings.iter().map(risk_json).collect::<Value>(),
            "exposures": exposures,
        })
    }

    fn markdown(&self) -> Vec<String> {
        let Self { policy, arch, .. } = self;
        let mut page = Page::default();
        page.paragraph(format!("# Policy {}", escape(&policy.name)));
        page.paragraph(format!("Purpose: {}", escape(&policy.purpose)));
        page.paragraph(format!(
            "It allows {} of the {} system calls of {arch}. SHA-256: `{}`",
            policy.allowed_calls(*arch),
            arch.calls().count(),
            policy.sha256()
        ));
        self.add_paths(&mut page);
        let sections = [
            (Action::Allow, "Allowed"),
            (Action::Refuse, "Refused"),
            (Action::Skip, "Skipped"),
            (Action::Absent, "Absent"),
            (Action::Invalid, "Invalid"),
            (Action::Kill, "Fatal"),
        ];
        for (action, title) in sections {
            self.add_calls(&mut page, action, title);
        }
        self.add_everything_else(&mut page);
        self.add_risks(&mut page);
        page.lines
    }

    fn add_paths(&self, page: &mut Page) {
        page.paragraph("## Landlock paths");
        page.paragraph(
            "Each covers all beneath it. `$runtime` is the read-only folders of interpreters and libraries. \
             `write` and `execute` each include `read`, and `read` and `write` include `list`.",
        );
        page.paragraph("| Right | Paths | Also, through another right |");
        page.line("|---|---|---|");
        for (right, listed) in self.policy.paths.lists() {
            let implied = self.policy.paths.implied(right);
            let listed = if listed.is_empty() && implied.is_empty() {
                "none".into()
            } else {
                code_spans(&listed, ", ")
            };
            page.line(format!("| {} | {listed} | {} |", name_of(&right), code_spans(&implied, ", ")));
        }
        match self.process {
            Some(process) => page.paragraph(process.added_paths),
            None => page.paragraph(
                "`execute` is not a security boundary: the dynamic loader and interpreters run any file that a \
                 job can read.",
            ),
        }
    }

    fn add_calls(&self, page: &mut Page, action: Action, title: &str) {
        let groups: Vec<_> = self.groups.iter().filter(|group| group.action == action).collect();
        if groups.is_empty() {
            return;
        }
        page.paragraph(format!("## {title} calls"));
        page.paragraph(format!("When one is made, {}.", effect(action, self.confines)));
        page.paragraph("| Group | Calls | Reason | Source |");
        page.line("|---|---|---|---|");
        for Group { origin, calls, readable_when, .. } in groups {
            let mut shown = Vec::new();
            for call in calls {
                let is_partly_allowed = action != Action::Allow && self.policy.rule(call).ever_allows();
                shown.push(format!(
                    "`{call}`{}",
                    if is_partly_allowed { " (unless allowed above)" } else { "" }
                ));
            }
            let mut shown = shown.join(", ");
            if !readable_when.is_empty() {
                shown += &format!(" when {}", code_spans(readable_when, " or "));
            }
            let source = escape(&format!("{}:{}", origin.place.file, origin.place.line));
            page.line(format!(
                "| {} | {shown} | {} | {source} |",
                escape(&origin.group),
                escape(&origin.reason)
            ));
        }
    }

    fn add_everything_else(&self, page: &mut Page) {
        let (exempt, filtered): (Vec<_>, Vec<_>) =
            self.arch.calls().map(|(_, call)| call).partition(|call| EXEMPT_CALLS.contains(call));
        let unnamed: Vec<_> =
            filtered.into_iter().filter(|call| !self.policy.rules.contains_key(*call)).collect();
        page.paragraph("## Everything else");
        if !unnamed.is_empty() {
            page.paragraph(format!("Refused, since no group names them: {}.", code_spans(&unnamed, ", ")));
        }
        page.paragraph(format!(
            "A call that meets none of its conditions is refused, unless a table above gives it another action. A \
             number that cordon does not know fails with ENOSYS. When a call comes through the 32-bit or x32 entry, {}.",
            effect(Action::Kill, self.confines)
        ));
        if !exempt.is_empty() {
            page.paragraph(format!("No policy applies to {}: {EXEMPT}.", code_spans(&exempt, " or ")));
        }
        if let Some(call) = launch_exception(self.policy, self.confines) {
            page.paragraph(format!(
                "One `{call}` is let through to start the job, before any of its code runs."
            ));
        }
    }

    fn add_risks(&self, page: &mut Page) {
        page.paragraph("## Risks");
        if self.findings.is_empty() {
            page.paragraph("`cordon policy check` finds none.");
        } else {
            page.paragraph("| Id | Finding | Accepted because | Source |");
            page.line("|---|---|---|---|");
        }
        for finding in &self.findings {
            let place = &finding.place;
            let accepted = finding.accepted_because(self.policy).map_or("**Not accepted.**".into(), escape);
            let source = escape(&format!("{}:{}", place.file, place.line));
            page.line(format!("| `{}` | {} | {accepted} | {source} |", finding.id, escape(&place.message)));
        }

        page.paragraph("### Open paths into the kernel");
        page.paragraph(
            "Every allowed call runs kernel code. Of the parts that exploits often use and that `default` leaves open \
             for ordinary programs, this policy allows:",
        );
        let exposures = lint::exposures(self.policy);
        if exposures.is_empty() {
            page.paragraph("None of those that cordon lists.");
            return;
        }
        page.paragraph("| Id | Calls | Why it matters |");
        page.line("|---|---|---|");
        for (risk, calls) in exposures {
            page.line(format!("| `{}` | {} | {} |", risk.id, code_spans(&calls, ", "), risk.reason));
        }
    }
}

#[derive(Default)]
struct Page {
    lines: Vec<String>,
}

impl Page {
    fn line(&mut self, text: impl Into<String>) {
        self.lines.push(text.into());
    }

    /// A line with a blank one before it.
    fn paragraph(&mut self, text: impl Into<String>) {
        if !self.lines.is_empty() {
            self.line("");
        }
        self.line(text);
    }
}

/// Keeps text from making a table cell, HTML, a link, an image, code or emphasis. Line breaks and other control
/// characters are escaped when the line is printed.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        if matches!(c, '\\' | '|' | '<' | '&' | '[' | '`' | '*' | '~') {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
}

/// Joins `items`, each as a Markdown code span.
fn code_spans(items: &[impl AsRef<str>], separator: &str) -> String {
    let spans: Vec<_> =
        items.iter().map(|item| format!("`{}`", item.as_ref().replace(['|', '`'], "?"))).collect();
    spans.join(separator)
}
