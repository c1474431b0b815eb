//! Makes system calls that have no effect, to see what a filter says of them.
//!
//! A guard filter stops every call that comes from here. Its verdict ranks below all that a policy returns
//! but `ALLOW`, so the policy's refusals still show, and what it allows goes no further.

use crate::sys::{job, seccomp};
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
use std::arch::asm;
use std::os::fd::{FromRawFd, OwnedFd};

/// One BPF instruction, as the number whose native bytes are its `struct sock_filter`.
pub fn instruction(code: u16, jump_true: u8, jump_false: u8, operand: u32) -> u64 {
    let [code_0, code_1] = code.to_ne_bytes();
    let [k_0, k_1, k_2, k_3] = operand.to_ne_bytes();
    u64::from_ne_bytes([code_0, code_1, jump_true, jump_false, k_0, k_1, k_2, k_3])
}

/// Proof that this process has the guard.
pub struct Guard(());

impl Guard {
    /// With `listen`, stopped calls wait on the listener that this gives; otherwise they fail with `ENOSYS`.
    pub fn load(native_arch: u32, listen: bool) -> anyhow::Result<(Self, Option<OwnedFd>)> {
        // SAFETY: getpid has no effect.
        let (_, address) = unsafe { raw(libc::SYS_getpid as u64, &[0; 6]) };
        let step = |code: u32, k, jt, jf| instruction(code as u16, jt, jf, k);
        let stop = if listen { libc::SECCOMP_RET_USER_NOTIF } else { libc::SECCOMP_RET_TRACE };
        let program = [
            step(BPF_LD | BPF_ABS, 4, 0, 0),
            step(BPF_JMP | BPF_JEQ, native_arch, 0, 2),
            step(BPF_LD | BPF_ABS, 8, 0, 0),
            step(BPF_JMP | BPF_JEQ, address as u32, 0, 1),
            step(BPF_RET, stop, 0, 0),
            step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0, 0),
        ];
        nix::sys::prctl::set_no_new_privs()?;
        let listener = if listen {
            Some(load_with_listener(&program)?)
        } else {
            seccomp::load(&program).map(|()| None)?
        };
        Ok((Self(()), listener))
    }

    /// Gives the call's return value: minus an errno, unless something let it through.
    pub fn call(&self, number: u32, args: &[u64; 6]) -> i64 {
        // SAFETY: the guard stops every call from `raw`. The kernel exempts only uprobe calls from filters,
        // and those touch no memory when made from here.
        unsafe { raw(number.into(), args) }.0
    }

    /// Through the 32-bit entry, where there is one. The process gets SIGSEGV if the kernel has it turned off.
    #[cfg(target_arch = "x86_64")]
    pub fn call_32_bit(&self, number: u32) -> i64 {
        let result: i32;
        // SAFETY: the guard stops every call of another architecture; the entry clobbers only these registers.
        unsafe {
            asm!("int 0x80", inout("eax") number => result, out("r8") _, out("r9") _, out("r10") _, out("r11") _)
        };
        result.into()
    }

    #[cfg(not(target_arch = "x86_64"))]
    pub fn call_32_bit(&self, _number: u32) -> i64 {
        -i64::from(libc::ENOSYS)
    }
}

/// Gives the result, and the address that a filter sees the call come from.
///
/// # Safety
/// The call must be harmless, or certain to be stopped.
#[inline(never)]
unsafe fn raw(number: u64, args: &[u64; 6]) -> (i64, u64) {
    let (result, address): (i64, u64);
    // Hidden from the optimiser, which could otherwise make a second copy for a known number.
    let (number, args) = std::hint::black_box((number, args));
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the caller vouches for the call; `syscall` clobbers rcx and r11.
    unsafe {
        asm!("syscall", "2: lea rcx, [rip + 2b]", inout("rax") number => result, in("rdi") args[0], in("rsi") args[1],
            in("rdx") args[2], in("r10") args[3], in("r8") args[4], in("r9") args[5], out("rcx") address, out("r11") _);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: the caller vouches for the call; `svc` changes only x0.
    unsafe {
        asm!("svc 0", "2: adr x9, 2b", in("x8") number, inout("x0") args[0] => result, in("x1") args[1], in("x2") args[2],
            in("x3") args[3], in("x4") args[4], in("x5") args[5], out("x9") address);
    }
    (result, address)
}

/// Loads a filter on this thread, and gives the descriptor on which its notifications arrive.
pub fn load_with_listener(program: &[u64]) -> Result<OwnedFd, job::StepFailed> {
    // SAFETY: the descriptor is new.
    job::load_filter_with_listener(program).map(|listener| unsafe { OwnedFd::from_raw_fd(listener) })
}
