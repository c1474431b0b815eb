//! Forks the template so that a cell's PID 1 becomes the fork's parent.
//!
//! The kernel hands an orphan to the PID 1 of its pid namespace, so a middle process forks and exits. That process
//! shares the template's memory, as a child of vfork(2) does, so the page tables are copied only once.

use crate::job::{CLONE_INTO_CGROUP, CloneArgs, StepFailed, check};
use crate::request::report_failure;
use crate::{_exit, FAILED};
use core::arch::asm;
use core::ffi::c_int;

unsafe extern "C" {
    safe fn setsid() -> c_int;
    fn fork() -> c_int;
    fn waitpid(pid: c_int, status: *mut c_int, options: c_int) -> c_int;
}

const SYS_CLONE3: usize = 435;
const CLONE_VM: u64 = 0x100;
const CLONE_VFORK: u64 = 0x4000;
const SIGCHLD: u64 = 17;

pub enum Side {
    /// By now the middle process has been reaped.
    Template,
    Fork,
}

/// The fork is born in the cgroup v2 folder `cgroup`, if there is one. The middle process reports its own failure
/// to `init`.
///
/// # Safety
/// The process has one thread.
pub unsafe fn double_fork(cgroup: Option<c_int>, init: c_int) -> Result<Side, StepFailed> {
    let mut args = CloneArgs { flags: CLONE_VM | CLONE_VFORK, exit_signal: SIGCHLD, ..CloneArgs::default() };
    if let Some(folder) = cgroup {
        args.flags |= CLONE_INTO_CGROUP;
        args.cgroup = folder as u64;
    }
    // SAFETY: the flags are those that it requires.
    match unsafe { clone_middle(&args, init) } {
        0 => Ok(Side::Fork),
        error @ ..0 => Err(StepFailed { step: "fork the template", errno: -error as c_int }),
        middle => {
            // SAFETY: the null pointer asks for no status.
            unsafe { waitpid(middle as c_int, core::ptr::null_mut(), 0) };
            Ok(Side::Template)
        }
    }
}

/// The middle process's whole life. It returns only in the fork.
extern "C" fn be_middle(init: c_int) {
    // The C library's own `fork` runs the handlers of `pthread_atfork`, and updates its record of the thread's id.
    // SAFETY: the template has one thread, which is suspended, so this is as if that thread had made the call.
    match check(setsid(), "start a session").and_then(|_| check(unsafe { fork() }, "fork the template")) {
        Ok(0) => {}
        Ok(_) => _exit(0),
        Err(failure) => {
            report_failure(init, failure);
            _exit(FAILED)
        }
    }
}

/// Returns as `fork` does: once in the template, with the middle process's pid or minus an errno, and once in the
/// fork, with 0. The middle process runs on this stack, so no compiled code may return in it, hence the assembly.
///
/// # Safety
/// `args` has `CLONE_VFORK`, which suspends the caller for as long as the middle process lives.
unsafe fn clone_middle(args: &CloneArgs, init: c_int) -> isize {
    let returned: isize;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: to the template, this is a call of a C function, which uses only the stack below the present frame.
    unsafe {
        asm!(
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "mov edi, edx",
            "call {middle}",
            "xor eax, eax",
            "2:",
            middle = sym be_middle,
            inout("rax") SYS_CLONE3 => returned,
            in("rdi") args,
            in("rsi") size_of::<CloneArgs>(),
            in("edx") init,
            clobber_abi("C"),
        );
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        asm!(
            "svc 0",
            "cbnz x0, 2f",
            "mov w0, w2",
            "bl {middle}",
            "mov x0, 0",
            "2:",
            middle = sym be_middle,
            in("x8") SYS_CLONE3,
            inout("x0") args => returned,
            in("x1") size_of::<CloneArgs>(),
            in("w2") init,
            clobber_abi("C"),
        );
    }
    returned
}
