//! Replays system calls against a filter, loaded as it is for jobs.
//!
//! A second filter, the guard, stops whatever the first allows, so that no replayed call really runs.
//!
//! A process can have only one seccomp listener, so there are two passes. In the first, the filter under test
//! has it, which shows the calls that go to the supervisor. In the second the guard has it, which shows the
//! calls that were allowed.

use super::report::{Disagreement, Proof};
use crate::confinement::instructions;
use crate::policy::syscalls::{Arch, TABLE_END, X32_BIT};
use crate::policy::{Action, Args, EXEMPT_CALLS, Policy, bpf, cubes};
use anyhow::{Context, Result, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use privileged::confine::drop_capabilities;
use privileged::sys::for_main_crate::replay::{Guard, load_with_listener};
use privileged::sys::process::Fork;
use privileged::sys::seccomp;
use seccompiler::sock_filter;
use std::os::fd::{AsFd, AsRawFd};
use wire::Fd;
use wire::channel::Channel;

/// The errno with which the listener answers. No filter returns it, so it shows that a call was notified.
const NOTIFIED_ERRNO: i32 = 4000;
/// The errno that replaces a verdict that kills.
const KILLED_ERRNO: u16 = 4001;

struct Case {
    subject: String,
    number: u32,
    args: Args,
    entry_32_bit: bool,
    expected: Action,
}

#[derive(Clone, Copy, PartialEq)]
enum Observation {
    Returned(i64),
    Died(Signal),
}

/// Every system call number, with arguments on both sides of each condition, and the verdict that is expected.
fn cases(policy: &Policy) -> Vec<Case> {
    let without_args =
        |subject, number, expected| Case { subject, number, args: [0; 6], entry_32_bit: false, expected };
    let mut cases = Vec::new();
    for number in 0..2 * TABLE_END {
        let Some(call) = Arch::NATIVE.name_of(number) else {
            cases.push(without_args(format!("unknown call {number}"), number, Action::Absent));
            continue;
        };
        if EXEMPT_CALLS.contains(&call) {
            continue;
        }
        let rule = policy.rule(call);
        for args in cubes::boundary_cases(rule) {
            let subject = format!("{call}({})", args.map(crate::policy::number).join(", "));
            let (expected, _) = rule.decide(&args);
            cases.push(Case { subject, number, args, entry_32_bit: false, expected });
        }
    }
    if Arch::NATIVE == Arch::X86_64 {
        // x32 has 36 calls of its own, numbered from 512.
        for number in 0..TABLE_END + 48 {
            cases.push(without_args(format!("x32 call {number}"), X32_BIT | number, Action::Kill));
        }
        for number in 0..TABLE_END {
            let case = without_args(format!("32-bit call {number}"), number, Action::Kill);
            cases.push(Case { entry_32_bit: true, ..case });
        }
    }
    cases
}

pub fn replay(policy: &Policy, filter: &[sock_filter], proof: &mut Proof) -> Result<()> {
    let cases = cases(policy);
    let first = run_pass(&cases, filter, false)?;
    let second = run_pass(&cases, filter, true)?;
    let notified = Observation::Returned(-i64::from(NOTIFIED_ERRNO));
    if Arch::NATIVE == Arch::X86_64 {
        proof
            .skipped
            .push(format!("{}, which the kernel exempts from every filter", EXEMPT_CALLS.join(" and ")));
    }
    for (case, seen) in cases.into_iter().zip(first.into_iter().zip(second)) {
        let errno = |number: i32| seen.0 == Observation::Returned(-i64::from(number));
        let (kernel, agrees) = match seen {
            (Observation::Died(Signal::SIGSEGV), _) if case.entry_32_bit => {
                if case.number == 0 {
                    proof.skipped.push("the 32-bit entry, which this kernel lacks".to_owned());
                }
                continue;
            }
            // The supervisor refuses or kills as the file says, and gives ENOSYS for a number that it does not know.
            (first, _) if first == notified => (
                "sent to the supervisor".to_owned(),
                matches!(case.expected, Action::Refuse | Action::Kill)
                    || (case.expected == Action::Absent
                        && matches!(Arch::NATIVE.name_of(case.number), None | Some("execve" | "openat"))),
            ),
            (_, second) if second == notified => ("allow".to_owned(), case.expected == Action::Allow),
            (Observation::Died(signal), _) => (format!("killed by {signal}"), case.expected == Action::Kill),
            _ if errno(libc::ENOSYS) => ("ENOSYS".to_owned(), case.expected == Action::Absent),
            _ if errno(libc::EINVAL) => ("EINVAL".to_owned(), case.expected == Action::Invalid),
            _ if errno(libc::EPERM) => ("EPERM".to_owned(), case.expected == Action::Refuse),
            (Observation::Returned(0), _) => ("skipped".to_owned(), case.expected == Action::Skip),
            (Observation::Returned(value), _) => (format!("returned {value}"), false),
        };
        proof.calls_replayed += 1;
        if !agrees {
            proof.disagreements.push(Disagreement {
                subject: case.subject,
                file: crate::job::name_of(&case.expected),
                kernel,
            });
        }
    }
    Ok(())
}

/// Runs every case once. A filter may kill for a thousand of them, and each kill costs a new process. So they
/// run under a copy of the filter that returns [`KILLED_ERRNO`] instead, and only the first such case is
/// repeated under the real filter.
fn run_pass(cases: &[Case], filter: &[sock_filter], guard_listens: bool) -> Result<Vec<Observation>> {
    let Some(non_fatal) = bpf::with_errno_for_kill(filter, KILLED_ERRNO) else {
        return observe(cases, filter, guard_listens);
    };
    let mut seen = observe(cases, &non_fatal, guard_listens)?;
    let fatal = Observation::Returned(-i64::from(KILLED_ERRNO));
    if let Some(first) = seen.iter().position(|seen| *seen == fatal) {
        let death = observe(&cases[first..=first], filter, guard_listens)?[0];
        for observation in &mut seen {
            if *observation == fatal {
                *observation = death;
            }
        }
    }
    Ok(seen)
}

/// Makes the calls in a child process. If the filter kills it, a new child continues with the next case.
fn observe(cases: &[Case], filter: &[sock_filter], guard_listens: bool) -> Result<Vec<Observation>> {
    let mut seen = Vec::new();
    while seen.len() < cases.len() {
        let (ours, theirs) = Channel::pair()?;
        let child = || i32::from(make_calls(&cases[seen.len()..], filter, guard_listens, &theirs).is_err());
        let pid = Fork { keep: vec![theirs.as_fd().as_raw_fd()], ..Fork::default() }
            .run(child)
            .context("cannot fork")?;
        drop(theirs);
        let collected = collect_results(&ours, &mut seen, cases.len());
        let _ = nix::sys::signal::kill(pid, Signal::SIGKILL);
        match (waitpid(pid, None)?, collected) {
            (_, Err(error)) => return Err(error),
            _ if seen.len() == cases.len() => {}
            (WaitStatus::Signaled(_, signal @ (Signal::SIGSYS | Signal::SIGSEGV), _), _) => {
                seen.push(Observation::Died(signal))
            }
            _ => bail!("the filter stops the replay itself; it must allow what the launcher needs"),
        }
    }
    Ok(seen)
}

fn make_calls(cases: &[Case], filter: &[sock_filter], guard_listens: bool, parent: &Channel) -> Result<()> {
    nix::sys::prctl::set_dumpable(false)?;
    privileged::sys::process::reset_signals()?;
    drop_capabilities()?;
    let filter = &instructions(filter);
    let (guard, guard_listener) = Guard::load(Arch::NATIVE.audit_value(), guard_listens)?;
    let listener = match guard_listener {
        Some(listener) => {
            seccomp::load(filter)?;
            listener
        }
        None => load_with_listener(filter)?,
    };
    let listener = Fd::new(listener);
    parent.send(&listener)?;
    // Make sure that the guard stops a harmless call before trying dangerous ones.
    anyhow::ensure!(guard.call(libc::SYS_getpid as u32, &[0; 6]) < 0);
    for case in cases {
        let result = if case.entry_32_bit {
            guard.call_32_bit(case.number)
        } else {
            guard.call(case.number, &case.args)
        };
        parent.send(&result)?;
    }
    Ok(())
}

/// Answers the child's calls and notes their results, until it has made them all or has died.
fn collect_results(child: &Channel, seen: &mut Vec<Observation>, total: usize) -> Result<()> {
    let stuck = "the kernel does not take this filter, or it stops the replay itself";
    let timeout = PollTimeout::from(10_000u16);
    anyhow::ensure!(poll(&mut [PollFd::new(child.as_fd(), PollFlags::POLLIN)], timeout)? > 0, stuck);
    let listener = child.receive::<Fd>().context(stuck)?;
    while seen.len() < total {
        let mut waiting = [child.as_fd(), listener.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        anyhow::ensure!(poll(&mut waiting, timeout)? > 0, stuck);
        if waiting[1].revents().is_some_and(|events| events.contains(PollFlags::POLLIN)) {
            seccomp::receive(&listener)?.refuse(&listener, NOTIFIED_ERRNO)?;
        } else if let Ok(value) = child.receive() {
            seen.push(Observation::Returned(value));
        } else {
            break;
        }
    }
    Ok(())
}
