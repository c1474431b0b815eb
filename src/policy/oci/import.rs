//! A profile as a policy. Where the two differ, the policy is the stricter, and a note says so.

use super::profile::{Argument, ENOSYS, EPERM, Entry, Profile, Scope};
use crate::document::{Document, Located, closest, escape_for_terminal, with_suggestion};
use crate::policy::cubes::{self, Cube, TooComplex};
use crate::policy::syscalls::{Arch, known_names};
use crate::policy::{Action, Clause, Condition, Policy, Rule, RuleSource, Test};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::collections::{BTreeMap, BTreeSet};

/// Keys of a profile that have no bearing on which calls it allows.
const INERT_KEYS: [&str; 7] =
    ["defaultErrno", "flags", "listenerPath", "listenerMetadata", "comment", "description", "$schema"];

/// One entry, for one call. With no conditions, it covers every use.
type Case = (Action, Clause);

struct Reader<'a> {
    document: &'a Document,
    arch: Arch,
    notes: BTreeSet<String>,
}

/// Returns the policy, and notes on where it differs from the profile. `base` supplies the paths, unless
/// cordon exported the profile.
pub fn import(document: &Document, arch: Arch, base: &Policy) -> Result<(Policy, Vec<String>)> {
    let mut json: serde_json::Value =
        serde_json::from_str(&document.text).with_context(|| format!("{} is not JSON", document.name))?;
    // A container's whole config.json will do.
    let json = json.pointer_mut("/linux/seccomp").map(serde_json::Value::take).unwrap_or(json);
    let profile: Profile = serde_path_to_error::deserialize(json)
        .map_err(|error| {
            anyhow!(escape_for_terminal(&format!(
                "{}: {}",
                error.path(),
                with_suggestion(&error.inner().to_string())
            )))
        })
        .with_context(|| format!("{} is no seccomp profile", document.name))?;
    let mut reader = Reader { document, arch, notes: BTreeSet::new() };
    let rules = reader.rules(&profile).with_context(|| document.name.clone())?;
    let mut policy =
        Policy { rules, purpose: "Imported from a seccomp profile".to_owned(), ..Policy::default() };
    match profile.cordon {
        Some(own) => {
            for (right, paths) in &own.paths {
                for path in paths {
                    policy.paths.add(*right, path);
                }
            }
            policy.purpose = escape_for_terminal(&own.purpose);
            policy.accepted = own.accept;
        }
        None => {
            reader
                .notes
                .insert(format!("a profile has no paths, so they are those of the {} policy", base.name));
            policy.paths = base.paths.clone();
            policy.accepted = base.accepted.clone();
        }
    }
    Ok((policy, reader.notes.into_iter().collect()))
}

impl Reader<'_> {
    fn rules(&mut self, profile: &Profile) -> Result<BTreeMap<String, Rule>> {
        let default =
            self.action(&profile.default_action, profile.default_errno_ret).context("defaultAction")?;
        if profile.other.contains_key("archMap") || profile.architectures.iter().flatten().count() > 1 {
            self.note(
                "other architectures are left out: calls through the 32-bit and x32 entries always end a job",
            );
        }
        for key in profile.other.keys().filter(|key| *key != "archMap") {
            if !INERT_KEYS.contains(&key.as_str()) && !key.starts_with("x-") {
                let likely = closest(key, ["syscalls", "architectures", "archMap", "defaultErrnoRet"]);
                let advice = likely.map_or("remove it".to_owned(), |key| format!("did you mean {key:?}?"));
                bail!("{key:?} is no key of a seccomp profile, and may hold rules; {advice}");
            }
            self.note(format!("{key:?} cannot be expressed, and is left out"));
        }
        let mut cases = BTreeMap::<&str, Vec<Case>>::new();
        let mut unknown = BTreeSet::new();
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
                    None => {
                        unknown.insert(name);
                    }
                }
            }
        }
        if !unknown.is_empty() {
            self.note(format!(
                "these are no calls of x86_64 or aarch64, and are left out: {}",
                Vec::from_iter(unknown).join(", ")
            ));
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
        cases
            .into_iter()
            .map(|(call, cases)| Ok((call.to_owned(), self.rule(call, cases, &fallback)?)))
            .collect()
    }

    fn cases(&mut self, index: usize, entry: &Entry, names: &[&str]) -> Result<Vec<Case>> {
        ensure!(!names.is_empty(), "it has no `names`");
        if let (Some(errno), None) = (&entry.errno, entry.errno_ret) {
            self.note(format!("the errno {errno:?} is left out, since only `errnoRet` is read"));
        }
        if let Some(why) = self.out_of_scope(entry) {
            self.note(format!("the rule for {} is left out: it {why}", names.join(", ")));
            return Ok(Vec::new());
        }
        let action = self.action(&entry.action, entry.errno_ret)?;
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

    /// Why the entry does not apply to a job, if it does not. Docker limits some entries to certain
    /// capabilities, architectures or kernels, and a job has no capabilities.
    fn out_of_scope(&mut self, entry: &Entry) -> Option<String> {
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
            return Some(format!("needs {}", caps.join(", ")));
        } else if lists_ours(includes) == Some(false) || lists_ours(excludes) == Some(true) {
            return Some(format!("is not for {ours}"));
        }
        if let Some(version) = &includes.min_kernel {
            self.note(format!("a rule for Linux {version} and later is applied on every kernel"));
        }
        excludes.min_kernel.as_ref().map(|version| format!("is for kernels before {version}"))
    }

    fn action(&mut self, name: &str, errno: Option<u32>) -> Result<Action> {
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
            self.note(format!("{name} {how}"));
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
            group: escape_for_terminal(group).into(),
            reason: escape_for_terminal(reason).into(),
            place: Located { line: index, ..Located::default() },
        }
    }

    fn note(&mut self, text: impl Into<String>) {
        self.notes.insert(escape_for_terminal(&text.into()));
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
