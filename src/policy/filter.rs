//! Compiles a policy into seccomp BPF.
//!
//! The kernel translates and pre-evaluates a filter each time that it is loaded, which is once a job, so
//! its length matters. Neighbouring calls with one verdict are therefore merged into ranges under a binary
//! search, and seccompiler compiles the argument conditions at the leaves.

use super::syscalls::{Arch, TABLE_END, X32_BIT};
use super::{Action, Clause, Condition, LAUNCH_CALLS, Policy, Test};
use anyhow::{Context, Result, ensure};
use libc::{BPF_ABS, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
    TargetArch, sock_filter,
};

const NUMBER_OFFSET: u32 = 0;
const ARCH_OFFSET: u32 = 4;
const MAX_INSTRUCTIONS: usize = 4096;
const RETURN: u16 = (BPF_RET | BPF_K) as u16;

/// Who answers a call that the policy does not allow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FilterMode {
    /// The supervisor, which can then name the call.
    Notify,
    /// The filter itself.
    Direct,
    /// The supervisor, which is also asked about allowed calls, so that it can list them. Only for learning.
    Record,
}

impl FilterMode {
    pub(super) fn verdict(self, action: Action) -> u32 {
        match (action, self) {
            (Action::Allow, Self::Record) => libc::SECCOMP_RET_USER_NOTIF,
            (Action::Allow, _) => libc::SECCOMP_RET_ALLOW,
            (Action::Skip, _) => libc::SECCOMP_RET_ERRNO,
            (Action::Absent, _) => libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32,
            (Action::Invalid, _) => libc::SECCOMP_RET_ERRNO | libc::EINVAL as u32,
            (Action::Refuse | Action::Kill, Self::Notify | Self::Record) => libc::SECCOMP_RET_USER_NOTIF,
            (Action::Refuse, Self::Direct) => libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
            (Action::Kill, Self::Direct) => libc::SECCOMP_RET_KILL_PROCESS,
        }
    }
}

pub fn compile(policy: &Policy, arch: Arch, mode: FilterMode) -> Result<BpfProgram> {
    let verdict = |action| vec![statement(RETURN.into(), mode.verdict(action))];
    // Each range's first number and its code.
    let mut ranges: Vec<(u32, BpfProgram)> = Vec::new();
    for number in (0..=TABLE_END).chain([X32_BIT, 2 * X32_BIT]) {
        let code = match arch.name_of(number).map(|call| (call, policy.rule(call))) {
            None if arch.is_foreign(arch.audit_value(), number) => verdict(Action::Kill),
            // The supervisor names an unknown call before it gives the same answer.
            None => verdict(if mode == FilterMode::Direct { Action::Absent } else { Action::Refuse }),
            // Nothing listens yet when the launcher makes these, so they cannot be recorded.
            Some((call, rule)) if mode == FilterMode::Record && LAUNCH_CALLS.contains(&call) => {
                if rule.allowed_when.is_empty() {
                    vec![statement(RETURN.into(), libc::SECCOMP_RET_ALLOW)]
                } else {
                    conditional(arch, number, &rule.allowed_when, mode.verdict(rule.otherwise))?
                }
            }
            // The launcher itself needs these two, so they go to the supervisor, which lets only the
            // launcher's through.
            Some(("execve" | "openat", rule)) if mode != FilterMode::Direct && !rule.ever_allows() => {
                verdict(Action::Refuse)
            }
            Some((_, rule)) if rule.allowed_when.is_empty() => verdict(rule.otherwise),
            Some(_) if mode == FilterMode::Record => verdict(Action::Allow),
            Some((_, rule)) => conditional(arch, number, &rule.allowed_when, mode.verdict(rule.otherwise))
                .with_context(|| format!("cannot compile the conditions of policy {:?}", policy.name))?,
        };
        if ranges.last().is_none_or(|(_, last)| *last != code) {
            ranges.push((number, code));
        }
    }
    let program = [
        vec![load(ARCH_OFFSET), jump(BPF_JEQ, arch.audit_value(), 1, 0)],
        verdict(Action::Kill),
        vec![load(NUMBER_OFFSET)],
        binary_search(&ranges),
    ]
    .concat();
    ensure!(
        program.len() <= MAX_INSTRUCTIONS,
        "policy {:?} needs more than the kernel's {MAX_INSTRUCTIONS} instructions; use fewer conditions",
        policy.name
    );
    Ok(program)
}

/// Code that finds the range which holds the loaded system call number, and runs that range's code.
fn binary_search(ranges: &[(u32, BpfProgram)]) -> BpfProgram {
    if let [(_, code)] = ranges {
        return code.clone();
    }
    let (low, high) = ranges.split_at(ranges.len() / 2);
    let boundary = high[0].0;
    let low = binary_search(low);
    // A conditional jump skips at most 255 instructions. A longer one needs an unconditional jump as well.
    let branch = match u8::try_from(low.len()) {
        Ok(near) => vec![jump(BPF_JGE, boundary, near, 0)],
        Err(_) => vec![jump(BPF_JGE, boundary, 0, 1), statement(BPF_JMP | BPF_JA, low.len() as u32)],
    };
    [branch, low, binary_search(high)].concat()
}

fn conditional(arch: Arch, number: u32, clauses: &[Clause], otherwise: u32) -> Result<BpfProgram> {
    let mut rules = Vec::new();
    for clause in clauses {
        rules.push(SeccompRule::new(clause.conditions.iter().map(condition).collect::<Result<_>>()?)?);
    }
    let target = match arch {
        Arch::X86_64 => TargetArch::x86_64,
        Arch::Aarch64 => TargetArch::aarch64,
    };
    // seccompiler has no action for notifying, so every return but the allowing one is rewritten.
    let rules = [(i64::from(number), rules)].into();
    let mut code: BpfProgram =
        SeccompFilter::new(rules, SeccompAction::Trace(0), SeccompAction::Allow, target)?.try_into()?;
    for instruction in &mut code {
        if instruction.code == RETURN && instruction.k != libc::SECCOMP_RET_ALLOW {
            instruction.k = otherwise;
        }
    }
    Ok(code)
}

fn condition(condition: &Condition) -> Result<SeccompCondition> {
    let width = if condition.wide { SeccompCmpArgLen::Qword } else { SeccompCmpArgLen::Dword };
    let (operator, value) = match condition.test {
        Test::Is(value) => (SeccompCmpOp::Eq, value),
        Test::IsNot(value) => (SeccompCmpOp::Ne, value),
        Test::AtLeast(value) => (SeccompCmpOp::Ge, value),
        Test::AtMost(value) => (SeccompCmpOp::Le, value),
        Test::Masked { mask, is } => (SeccompCmpOp::MaskedEq(mask), is),
    };
    Ok(SeccompCondition::new(condition.arg, width, operator, value)?)
}

fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

fn load(offset: u32) -> sock_filter {
    statement(BPF_LD | BPF_W | BPF_ABS, offset)
}

fn jump(test: u32, k: u32, jt: u8, jf: u8) -> sock_filter {
    sock_filter { code: (BPF_JMP | test | BPF_K) as u16, jt, jf, k }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{PolicySet, internal};

    #[test]
    fn every_built_in_policy_compiles_and_checks_the_architecture_first() {
        let set = PolicySet::load(None).unwrap();
        let policies = set.names().map(|name| set.get(name)).chain([
            internal::gateway(),
            internal::init(),
            internal::unpacker(),
        ]);
        for policy in policies.map(Result::unwrap) {
            for arch in Arch::ALL {
                let program = compile(&policy, arch, FilterMode::Notify).unwrap();
                assert_eq!(program[1].k, arch.audit_value(), "{}", policy.name);
                assert_eq!(program[0], load(ARCH_OFFSET), "{}", policy.name);
                let after_another_architecture = &program[2 + usize::from(program[1].jf)];
                let fatal = statement(RETURN.into(), FilterMode::Notify.verdict(Action::Kill));
                assert_eq!(*after_another_architecture, fatal, "{}", policy.name);
            }
        }
    }
}
