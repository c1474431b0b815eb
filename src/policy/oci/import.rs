//! A profile as a policy. Where the two differ, the policy is the stricter, and a note says so.

use super::format::read_profile;
use super::left_out::LeftOut;
use super::profile::{Argument, ENOSYS, EPERM, Entry, Profile, Scope};
use super::wording;
use crate::document::{Document, Located, closest, escape_for_terminal};
use crate::policy::cubes::{self, Cube, TooComplex};
use crate::policy::syscalls::{Arch, known_names};
use crate::policy::{Action, Clause, Condition, Policy, Rule, RuleSource, Test};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::collections::{BTreeMap, BTreeSet};

/// Keys of a profile that are only for its readers.
const REMARKS: [&str; 3] = ["comment", "description", "$schema"];
/// Keys of a profile that say how a filter is loaded, and not which calls it allows.
const LOADING_KEYS: [&str; 3] = ["flags", "listenerPath", "listenerMetadata"];

/// One entry, for one call. With no conditions, it covers every use.
type Case = (Action, Clause);

struct Reader<'a> {
    document: &'a Document,
    arch: Arch,
    /// Where the policy treats a call otherwise than the profile does.
    notes: BTreeSet<String>,
    left_out: LeftOut,
}

/// Returns the policy, and notes on where it differs from the profile, changes of meaning first. `base`
/// supplies the paths, unless cordon exported the profile.
pub fn import(document: &Document, arch: Arch, base: &Policy) -> Result<(Policy, Vec<String>)> {
    let profile = read_profile(document)?;
    let mut reader = Reader { document, arch, notes: BTreeSet::new(), left_out: LeftOut::default() };
    let rules = reader.rules(&profile).with_context(|| document.name.clone())?;
    let mut notes: Vec<String> = reader.notes.into_iter().chain(reader.left_out.summary()).collect();
    let mut policy =
        Policy { rules, purpose: "Imported from a seccomp profile".to_owned(), ..Policy::default() };
    match profile.cordon {
        Some(own) => {
            for (right, paths) in &own.paths {
                for path in paths {
                    policy.paths.add(*right, path);
                }
            }
            policy.purpose = own.purpose;
            wording::restore(&mut policy.rules, &own.conditions);
            policy.accepted = own.accept;
        }
        None => {
            notes.push(format!("a profile has no paths, so they are those of the {} policy", base.name));
            policy.paths = base.paths.clone();
            policy.accepted = base.accepted.clone();
        }
    }
    Ok((policy, notes.iter().map(|note| escape_for_terminal(note)).collect()))
}

impl Reader<'_> {
    fn rules(&mut self, profile: &Profile) -> Result<BTreeMap<String, Rule>> {
        let errno = self.errno(profile.default_errno.as_deref(), profile.default_errno_ret);
        let default = self.action(&profile.default_action, errno, "other calls").context("defaultAction")?;
        self.left_out.has_other_architectures =
            profile.other.contains_key("archMap") || profile.architectures.iter().flatten().count() > 1;
        for key in profile.other.keys().filter(|key| *key != "archMap" && !REMARKS.contains(&key.as_str())) {
            if !LOADING_KEYS.contains(&key.as_str()) && !key.starts_with("x-") {
                let likely = closest(key, ["syscalls", "architectures", "archMap", "defaultErrnoRet"]);
                let advice = likely.map_or("remove it".to_owned(), |key| format!("did you mean {key:?}?"));
                bail!("{key:?} is no key of a seccomp profile, and may hold rules; {advice}");
            }
            self.note(format!("{key:?} cannot be expressed, and is left out"));
        }
        let mut cases = BTreeMap::<&str, Vec<Case>>::new();
        for (index, entry) in profile.syscalls.iter().flatten().enumerate() {
            let names: Vec<&str> = entry.names.iter().chain(&entry.name).map(String::as_str).collect();
            let entry_cases =
                self.cases(index, entry, &names).with_context(|| format!("syscalls[{index}]"))?;
            if entry_cases.is_empty() {
                continue;
            }
            let forbids = entry_cases.iter().any(|(action, _)| *action != Action::Allow);
            for name in names {
                // Container runtimes skip a name with capitals or spaces. Skipping an entry that allows is
                // safe, but one that forbids is applied to the call that it must have meant.
                let meant = if forbids { name.trim().to_lowercase() } else { name.to_owned() };
                match known_names().get(meant.as_str()) {
                    Some(call) => cases.entry(call).or_default().extend(entry_cases.iter().cloned()),
                    None => self.left_out.add_name(&meant, index, forbids),
                }
            }
        }
        if default != Action::Refuse {
            self.note("defaultAction is spelt out for each call that cordon knows; a newer one gets ENOSYS");
            for name in known_names() {
                cases.entry(name).or_default();
            }
        }
        let fallback = (
            default,
            Clause { conditions: Vec::new(), origin: self.origin(usize::MAX, "default action", None) },
        );
        let mut rules = BTreeMap::new();
        for (call, cases) in cases {
            rules.insert(call.to_owned(), self.rule(call, cases, &fallback)?);
        }
        self.notes.extend(self.left_out.misspellings(default, &rules)?);
        Ok(rules)
    }

    /// The errno that is given as a number, or else by Podman's name for it.
    fn errno(&mut self, name: Option<&str>, number: Option<u32>) -> Option<u32> {
        let Some(name) = name.filter(|name| !name.is_empty()) else { return number };
        let named = match name {
            "EPERM" => Some(EPERM),
            "ENOSYS" => Some(ENOSYS),
            _ => name.parse().ok(),
        };
        match (named, number) {
            (Some(named), Some(number)) if named != number => {
                self.note(format!("the errno {name:?} is given with the number {number}, which is used"));
            }
            (None, None) => self.note(format!("the errno {name:?} becomes EPERM")),
            _ => {}
        }
        number.or(named)
    }

    fn cases(&mut self, index: usize, entry: &Entry, names: &[&str]) -> Result<Vec<Case>> {
        ensure!(!names.is_empty(), "it has no `names`");
        if !self.applies_to_jobs(entry, names) {
            return Ok(Vec::new());
        }
        let errno = self.errno(entry.errno.as_deref(), entry.errno_ret);
        let action = self.action(&entry.action, errno, &names.join(", "))?;
        let arguments = entry.args.as_deref().unwrap_or_default();
        let conditions: Vec<_> = arguments.iter().map(condition).collect::<Result<_>>()?;
        // runc takes the conditions as alternatives when two are on one argument.
        let repeated = arguments
            .iter()
            .enumerate()
            .any(|(place, a)| arguments[..place].iter().any(|b| a.index == b.index));
        let alternatives: Vec<Vec<Condition>> = if repeated {
            conditions.into_iter().flatten().map(|condition| vec![condition]).collect()
        } else if let Some(all) = conditions.into_iter().collect::<Option<Vec<_>>>() {
            vec![all]
        } else {
            // One condition never holds, so the entry never matches.
            Vec::new()
        };
        let origin = self.origin(index, &format!("rule {}", index + 1), entry.comment.as_deref());
        Ok(alternatives
            .into_iter()
            .map(|conditions| (action, Clause { conditions, origin: origin.clone() }))
            .collect())
    }

    /// Docker limits some entries to certain capabilities, architectures or kernels, and a job has no
    /// capabilities.
    fn applies_to_jobs(&mut self, entry: &Entry, names: &[&str]) -> bool {
        let none = Scope::default();
        let includes = entry.includes.as_ref().unwrap_or(&none);
        let excludes = entry.excludes.as_ref().unwrap_or(&none);
        let ours = if self.arch == Arch::X86_64 { "amd64" } else { "arm64" };
        let lists_ours = |scope: &Scope| {
            scope
                .arches
                .as_ref()
                .filter(|arches| !arches.is_empty())
                .map(|arches| arches.iter().any(|arch| arch == ours))
        };
        if let Some(caps) = includes.caps.as_ref().filter(|caps| !caps.is_empty()) {
            self.left_out.capabilities.extend(caps.iter().cloned());
            return false;
        }
        let calls = names.join(", ");
        if lists_ours(includes) == Some(false) || lists_ours(excludes) == Some(true) {
            let forbids = !entry.action.to_uppercase().contains("ALLOW");
            if forbids && self.arch.calls().any(|(_, call)| names.contains(&call)) {
                self.note(format!(
                    "the rule that forbids {calls} is left out: its `arches` rule out {ours:?}"
                ));
            } else {
                self.left_out.foreign_calls.extend(names.iter().map(|name| (*name).to_owned()));
            }
            return false;
        }
        if let Some(version) = &excludes.min_kernel {
            self.note(format!("the rule for {calls} is left out: it is for kernels before {version}"));
            return false;
        }
        if let Some(version) = &includes.min_kernel {
            self.note(format!(
                "the rule for {calls} on Linux {version} and later is applied on every kernel"
            ));
        }
        true
    }

    /// `calls` says in a note what the action is for.
    fn action(&mut self, name: &str, errno: Option<u32>, calls: &str) -> Result<Action> {
        let (action, differs) = match (name.trim().to_uppercase().trim_start_matches("SCMP_ACT_"), errno) {
            ("ALLOW", _) => (Action::Allow, None),
            ("ERRNO", None | Some(EPERM)) => (Action::Refuse, None),
            ("ERRNO", Some(0)) => (Action::Skip, None),
            ("ERRNO", Some(ENOSYS)) => (Action::Absent, None),
            ("ERRNO", Some(errno)) if errno == libc::EINVAL as u32 => (Action::Invalid, None),
            ("KILL_PROCESS", _) => (Action::Kill, None),
            ("LOG", _) => (Action::Allow, Some("allows without logging".to_owned())),
            ("ERRNO", Some(errno)) => {
                (Action::Refuse, Some(format!("with errno {errno} gives EPERM instead")))
            }
            ("KILL" | "KILL_THREAD" | "TRAP", _) => (Action::Kill, Some("ends the whole job".to_owned())),
            ("TRACE" | "NOTIFY", _) => {
                (Action::Refuse, Some("refuses, since no tracer or agent is asked".to_owned()))
            }
            _ => bail!("{name:?} is no seccomp action"),
        };
        if let Some(how) = differs {
            self.note(format!("{name} {how}, for {calls}"));
        }
        Ok(action)
    }

    /// Combines the entries for one call. It is allowed where an entry or the default allows it and no entry
    /// forbids it.
    fn rule(&mut self, call: &str, cases: Vec<Case>, fallback: &Case) -> Result<Rule> {
        let too_complex = |TooComplex| anyhow!("the conditions on {call} are too intricate to import");
        let default_action = fallback.0;
        let (mut allowing, forbidding): (Vec<_>, Vec<_>) =
            cases.into_iter().partition(|(action, _)| *action == Action::Allow);
        let explicit_count = allowing.len();
        if default_action == Action::Allow {
            allowing.push(fallback.clone());
        }
        // A rule has one way to forbid, so the harshest is used.
        let (otherwise, Clause { origin, .. }) =
            forbidding.iter().max_by_key(|(action, _)| *action).unwrap_or(fallback).clone();
        // Profiles give EINVAL to single arguments. Giving it to all that are not allowed would hide refusals.
        let otherwise =
            if otherwise == Action::Invalid && !allowing.is_empty() { Action::Refuse } else { otherwise };

        let mut forbidden = Vec::new();
        for (_, clause) in &forbidding {
            forbidden.extend(cubes::of_conditions(&clause.conditions).map_err(too_complex)?);
        }
        let mut allowed_when = Vec::new();
        let mut covered = forbidden.clone();
        for (index, (_, clause)) in allowing.into_iter().enumerate() {
            let whole = cubes::of_conditions(&clause.conditions).map_err(too_complex)?;
            let remainder = cubes::subtract(&whole, &forbidden).map_err(too_complex)?;
            if remainder != whole {
                if index < explicit_count {
                    self.note(format!("rules for {call} conflict; where they do, it is not allowed"));
                }
                for cube in remainder {
                    allowed_when
                        .push(Clause { conditions: cube.conditions(), origin: clause.origin.clone() });
                }
            } else if !whole.is_empty() {
                allowed_when.push(clause);
            }
            covered.extend(whole);
        }
        if let Some(always) = allowed_when.iter().find(|clause| clause.conditions.is_empty()) {
            let origin = Some(always.origin.clone());
            return Ok(Rule { allowed_when: Vec::new(), otherwise: Action::Allow, origin });
        }

        let entries_differ = forbidding.iter().any(|(action, _)| *action != otherwise);
        let default_differs = default_action != otherwise && default_action != Action::Allow;
        if entries_differ || (default_differs && !cubes::is_subset(&[Cube::default()], &covered)) {
            self.note(format!(
                "{call} is forbidden in several ways; a policy has one, so all get {:?}",
                crate::job::name_of(&otherwise)
            ));
        }
        if call == "execve" && !allowed_when.is_empty() {
            allowed_when.clear();
            self.note("execve cannot have conditions, so it is not allowed");
        }
        // A policy refuses by default, so a refusal that no entry asked for needs no group.
        let origin = if otherwise == Action::Refuse && forbidding.is_empty() { None } else { Some(origin) };
        Ok(Rule { allowed_when, otherwise, origin })
    }

    /// The group for the entry at `index`. A comment of the form `NAME: REASON`, as cordon exports, gives
    /// both.
    fn origin(&self, index: usize, name: &str, comment: Option<&str>) -> RuleSource {
        let imported = format!("From {}.", self.document.name);
        let comment = comment.filter(|comment| !comment.trim().is_empty()).unwrap_or(&imported);
        let (group, reason) = comment
            .split_once(": ")
            .filter(|(_, reason)| !reason.trim().is_empty())
            .unwrap_or((name, comment));
        RuleSource {
            group: group.into(),
            reason: reason.into(),
            place: Located { line: index, ..Located::default() },
        }
    }

    fn note(&mut self, text: impl Into<String>) {
        self.notes.insert(text.into());
    }
}

/// `None` for a condition that never holds.
fn condition(&Argument { index: arg, value, value_two, ref op }: &Argument) -> Result<Option<Condition>> {
    ensure!(arg < 6, "an argument's `index` is 0 to 5");
    let test = match op.trim().to_uppercase().trim_start_matches("SCMP_CMP_") {
        "EQ" => Some(Test::Is(value)),
        "NE" => Some(Test::IsNot(value)),
        "GE" => Some(Test::AtLeast(value)),
        "LE" => Some(Test::AtMost(value)),
        "GT" => value.checked_add(1).map(Test::AtLeast),
        "LT" => value.checked_sub(1).map(Test::AtMost),
        "MASKED_EQ" => return Ok(Some(Condition::masked(arg, value, value_two & value))),
        _ => bail!("{op:?} is no comparison"),
    };
    Ok(test.map(|test| Condition { arg, wide: true, test }))
}
