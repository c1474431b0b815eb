//! Writes a policy as a file that stands alone, for `learn` and `import`.

use super::{Action, Condition, Policy, RuleSource, Test};
use crate::document::escape_for_terminal;
use crate::job::name_of;

const LINE_WIDTH: usize = 110;

/// A group as it will be written.
struct Group<'a> {
    origin: &'a RuleSource,
    action: Action,
    conditions: &'a [Condition],
    calls: Vec<&'a str>,
}

/// `notes` open the file, as comments.
pub fn to_toml(policy: &Policy, notes: &[String]) -> String {
    let comment = |note: &String| format!("# {}\n", escape_for_terminal(note));
    let mut text: String = notes.iter().map(comment).collect();
    text += &format!("version = 1\npurpose = {}\n\n[paths]\n", toml_string(&policy.purpose));
    for (right, paths) in policy.paths.lists() {
        text += &toml_array(&name_of(&right), &paths);
    }
    for (risk, reason) in &policy.accepted {
        text += &format!("\n[[accept]]\n{}reason = {}\n", toml_array("risks", &[risk]), toml_string(reason));
    }
    for Group { origin, action, conditions, calls } in groups(policy) {
        let name = toml_string(&origin.group);
        let action = name_of(&action);
        let reason = toml_string(&origin.reason);
        text += &format!(
            "\n[[group]]\nname = {name}\naction = \"{action}\"\nreason = {reason}\n{}",
            toml_array("calls", &calls)
        );
        if !conditions.is_empty() {
            text +=
                &format!("when = [{}]\n", conditions.iter().map(condition).collect::<Vec<_>>().join(", "));
        }
    }
    text
}

fn groups(policy: &Policy) -> Vec<Group<'_>> {
    let mut groups: Vec<Group> = Vec::new();
    for (call, rule) in &policy.rules {
        let clauses =
            rule.allowed_when.iter().map(|clause| (&clause.origin, Action::Allow, &clause.conditions[..]));
        for (origin, action, conditions) in
            clauses.chain(rule.origin.iter().map(|origin| (origin, rule.otherwise, &[][..])))
        {
            let key = (&origin.group, &origin.reason, action, conditions);
            match groups.iter_mut().find(|group| {
                (&group.origin.group, &group.origin.reason, group.action, group.conditions) == key
            }) {
                Some(group) => group.calls.push(call),
                None => groups.push(Group { origin, action, conditions, calls: vec![call] }),
            }
        }
    }
    groups.sort_by_key(|group| (group.action != Action::Allow, group.origin.place.line));
    groups
}

fn toml_string(text: &str) -> String {
    // JSON's escapes are all TOML's too, but it leaves DEL, the C1 controls and invisible characters bare.
    let escape = |c: char| match u32::from(c) {
        _ if escape_for_terminal(&c.to_string()) == c.to_string() => c.to_string(),
        code @ ..=0xFFFF => format!("\\u{code:04X}"),
        code => format!("\\U{code:08X}"),
    };
    serde_json::Value::from(text).to_string().chars().map(escape).collect()
}

fn toml_array(key: &str, items: &[&str]) -> String {
    let items: Vec<_> = items.iter().map(|item| toml_string(item)).collect();
    let one_line = format!("{key} = [{}]\n", items.join(", "));
    if one_line.len() <= LINE_WIDTH {
        return one_line;
    }
    let mut lines = Vec::new();
    let mut line = " ".to_owned();
    for item in items {
        if line.len() + item.len() + 2 > LINE_WIDTH {
            lines.push(line);
            line = " ".to_owned();
        }
        line += &format!(" {item},");
    }
    lines.push(line);
    format!("{key} = [\n{}\n]\n", lines.join("\n"))
}

fn condition(condition: &Condition) -> String {
    let number = super::number;
    let test = match condition.test {
        Test::Is(value) => format!("is = {}", number(value)),
        Test::IsNot(value) => format!("is_not = {}", number(value)),
        Test::AtLeast(value) => format!("at_least = {}", number(value)),
        Test::AtMost(value) => format!("at_most = {}", number(value)),
        Test::Masked { mask, is } => format!("mask = {mask:#X}, is = {}", number(is)),
    };
    format!("{{ arg = {}, {}{test} }}", condition.arg, if condition.wide { "bits = 64, " } else { "" })
}
