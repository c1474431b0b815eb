//! Random policies, checked against an interpreter of the BPF that they compile to.

use super::filter::{FilterMode, compile};
use super::interpreter::interpret;
use super::syscalls::Arch;
use super::*;
use crate::document::Document;
use proptest::prelude::*;

const CALLS: [&str; 6] = ["ioctl", "socket", "clone", "fchmodat2", "open", "dup3"];

/// Small, so that conditions and arguments often meet, in both halves of the word.
fn value(wide: bool) -> impl Strategy<Value = u64> {
    let half = || prop_oneof![4 => 0u64..6, 1 => Just(0xFFFF_FFFF)];
    (half(), half()).prop_map(move |(low, high)| if wide { high << 32 | low } else { low })
}

fn condition_text() -> impl Strategy<Value = String> {
    any::<bool>()
        .prop_flat_map(|wide| (Just(if wide { 64 } else { 32 }), 0..2, 0..6usize, value(wide), value(wide)))
        .prop_map(|(bits, arg, kind, a, b)| {
            let tests = [
                format!("is = [{a}, {b}]"),
                format!("is_not = [{a}, {b}]"),
                format!("at_least = {a}"),
                format!("at_most = {a}"),
                format!("mask = {a}, is = {}", a & b),
                format!("is_not = {a}, at_most = {b}"),
            ];
            format!("{{ arg = {}, bits = {bits}, {} }}", arg * 5, tests[kind])
        })
}

fn parse(text: &str) -> Policy {
    PolicySet::load(None).unwrap().resolve("random", &Document::new("random.toml", text)).unwrap()
}

fn policy(most_conditions: usize) -> impl Strategy<Value = Policy> {
    let clauses = prop::collection::vec(prop::collection::vec(condition_text(), 1..=most_conditions), 0..3);
    let rule = (prop::sample::select(&["allow", "refuse", "skip", "absent", "kill"][..]), clauses);
    prop::collection::vec(rule, CALLS.len()).prop_map(|rules| {
        let mut text = String::new();
        for (call, (action, clauses)) in CALLS.iter().zip(rules) {
            let group = |action| {
                format!("[[group]]\nname = 'n'\nreason = 'r'\naction = '{action}'\ncalls = ['{call}']\n")
            };
            text += &group(action);
            for clause in clauses.iter().filter(|_| action != "allow") {
                text += &format!("{}when = [{}]\n", group("allow"), clause.join(", "));
            }
        }
        parse(&text)
    })
}

fn args() -> impl Strategy<Value = Args> {
    (value(true), value(true)).prop_map(|(first, last)| [first, 0, 0, 0, 0, last])
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, ..crate::job::seeded() })]

    #[test]
    fn explain_agrees_with_the_compiled_filter(policy in policy(3), random in prop::collection::vec(args(), 20)) {
        for arch in Arch::ALL {
            let program = compile(&policy, arch, FilterMode::Direct).unwrap();
            for (number, call) in arch.calls() {
                let cases = if CALLS.contains(&call) { [cubes::boundary_cases(policy.rule(call)), random.clone()].concat() } else { vec![random[0]] };
                for args in cases {
                    let expected = FilterMode::Direct.verdict(policy.rule(call).decide(&args).0);
                    prop_assert_eq!(interpret(&program, arch.audit_value(), number, &args), expected, "{} {:?}", call, args);
                }
            }
            prop_assert_eq!(interpret(&program, 0x4000_0003, 20, &[0; 6]), libc::SECCOMP_RET_KILL_PROCESS);
        }
    }

    #[test]
    fn diff_reports_every_widening_with_a_true_example(before in policy(1), after in policy(1), random in prop::collection::vec(args(), 40)) {
        let changes = diff::changes(&before, &after);
        for call in CALLS {
            let widens = |args: &Args| before.rule(call).decide(args).0 != Action::Allow && after.rule(call).decide(args).0 == Action::Allow;
            match changes.iter().find(|change| change.subject == call && change.direction == diff::Direction::Widened) {
                Some(change) => prop_assert!(widens(&change.example.unwrap_or_default())),
                None => prop_assert!(!random.iter().any(widens)),
            }
        }
    }

    #[test]
    fn export_then_import_changes_nothing(policy in policy(1)) {
        let profile = serde_json::to_string(&oci::export(&policy, Arch::NATIVE).unwrap().0).unwrap();
        let (imported, notes) = oci::import(&Document::new("p.json", profile), Arch::NATIVE, &policy).unwrap();
        let changes = diff::changes(&policy, &parse(&write::to_toml(&imported, &[])));
        prop_assert!(changes.is_empty() && notes.is_empty(), "{:?} {:?}", changes, notes);
    }

    #[test]
    fn a_damaged_policy_is_read_or_refused_without_a_panic(place in 0usize..900, junk in "[\\[\\]{}\"=,.x0-9é\n-]{0,4}") {
        let mut text = include_str!("../../policies/strict.toml").to_owned();
        text.replace_range(place..place + 1, &junk);
        if let Err(errors) = PolicySet::load(None).unwrap().resolve("damaged", &Document::new("d", text.clone())) {
            prop_assert!(errors.0.iter().all(|error| error.line <= text.lines().count() + 1));
        }
    }
}

#[test]
fn built_in_policies_have_no_findings() {
    let set = PolicySet::load(None).unwrap();
    for name in set.names() {
        let findings =
            lint::findings(&set.get(name).unwrap(), &set.get("default").unwrap(), lint::Confines::Job);
        assert_eq!(findings.iter().map(|finding| finding.place.to_string()).collect::<Vec<_>>(), [""; 0]);
    }
}

#[test]
fn the_gateway_inherits_nothing_from_a_jobs_policy() {
    let gateway = internal::gateway().unwrap();
    for (call, rule) in &gateway.rules {
        for origin in rule.origin.iter().chain(rule.allowed_when.iter().map(|clause| &clause.origin)) {
            assert_eq!(origin.place.file, gateway.file, "{call}");
        }
    }
    let default = PolicySet::load(None).unwrap().get("default").unwrap();
    for call in ["execve", "kill", "shmget", "semget", "msgget", "chmod", "fchmodat", "symlinkat", "listen"] {
        assert!(default.rule(call).ever_allows(), "{call}");
        assert!(!gateway.rule(call).ever_allows(), "{call}");
    }
}
