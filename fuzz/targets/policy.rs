//! Reads the input as a policy file, and compiles it for both architectures. Nothing may panic, each filter
//! must decide as the policy does, and the policy must mean the same after it is written out and read again.
//!
//! The modules under test are included by path. The `cordon` crate does not export them, and it has hundreds
//! of dependencies that would all be instrumented.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../src/document/mod.rs"]
mod document;
#[path = "../../src/policy/interpreter.rs"]
mod interpreter;
// The policy modules use nothing else from `crate::job`.
#[path = "../../src/job/text.rs"]
mod job;
#[allow(dead_code, unused_imports)]
#[path = "../../src/policy/mod.rs"]
mod policy;

use interpreter::interpret;
use libc::{SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, SECCOMP_RET_KILL_PROCESS};
use policy::filter::{FilterMode, compile};
use policy::syscalls::{Arch, TABLE_END, X32_BIT};
use policy::{Action, Policy, PolicySet, cubes, write};

const AUDIT_ARCH_I386: u32 = 0x4000_0003;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(policy) = load(file) else { return };
    for arch in Arch::ALL {
        check_filters(&policy, arch);
    }
    let written = write::to_toml(&policy, &[]);
    let read_again = load(written.as_bytes()).expect("a policy that was written out can be read");
    assert_eq!(read_again.sha256(), policy.sha256(), "the policy changed when written as:\n{written}");
});

/// Goes through a real file, so that decoding is covered and `extends = "fuzzed"` makes a loop.
fn load(file: &[u8]) -> anyhow::Result<Policy> {
    let folder = tempfile::tempdir().expect("a temporary folder can be made");
    let path = folder.path().join("fuzzed.toml");
    std::fs::write(&path, file).expect("the temporary folder is writable");
    let built_in = PolicySet::load(None).expect("no folder is read");
    built_in.open(&path.to_string_lossy())
}

fn check_filters(policy: &Policy, arch: Arch) {
    // A policy may need more instructions than the kernel takes.
    let Ok(direct) = compile(policy, arch, FilterMode::Direct) else { return };
    let Ok(notifying) = compile(policy, arch, FilterMode::Notify) else { return };
    let audit = arch.audit_value();

    for number in 0..=TABLE_END {
        let Some(call) = arch.name_of(number) else {
            let verdict = interpret(&direct, audit, number, &[0; 6]);
            assert_eq!(verdict, direct_verdict(Action::Absent), "unknown call {number} on {arch}");
            continue;
        };
        let rule = policy.rule(call);
        for args in cubes::boundary_cases(rule) {
            let (action, _) = rule.decide(&args);
            let verdict = interpret(&direct, audit, number, &args);
            assert_eq!(verdict, direct_verdict(action), "{call}{args:x?} on {arch}");
            let is_allowed = interpret(&notifying, audit, number, &args) == SECCOMP_RET_ALLOW;
            assert_eq!(is_allowed, action == Action::Allow, "{call}{args:x?} on {arch}, with a listener");
        }
    }

    assert_eq!(interpret(&direct, AUDIT_ARCH_I386, 0, &[0; 6]), SECCOMP_RET_KILL_PROCESS);
    if arch == Arch::X86_64 {
        assert_eq!(interpret(&direct, audit, X32_BIT, &[0; 6]), SECCOMP_RET_KILL_PROCESS);
    }
}

/// Stated here again, so that a mistake in the compiler's own table is found.
fn direct_verdict(action: Action) -> u32 {
    match action {
        Action::Allow => SECCOMP_RET_ALLOW,
        Action::Skip => SECCOMP_RET_ERRNO,
        Action::Absent => SECCOMP_RET_ERRNO | libc::ENOSYS as u32,
        Action::Invalid => SECCOMP_RET_ERRNO | libc::EINVAL as u32,
        Action::Refuse => SECCOMP_RET_ERRNO | libc::EPERM as u32,
        Action::Kill => SECCOMP_RET_KILL_PROCESS,
    }
}
