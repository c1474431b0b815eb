//! Runs a compiled filter as the kernel would, for the property tests and the fuzz target.

use crate::policy::Args;
use seccompiler::sock_filter;

/// The `SECCOMP_RET_*` value for one call. Panics if the program is not one that the compiler should make.
pub fn interpret(program: &[sock_filter], audit: u32, number: u32, args: &Args) -> u32 {
    let words: Vec<u32> = [number, audit, 0, 0]
        .into_iter()
        .chain(args.iter().flat_map(|arg| [*arg as u32, (arg >> 32) as u32]))
        .collect();
    let (mut place, mut register) = (0, 0);
    loop {
        let sock_filter { code, jt, jf, k } = program[place];
        let branch = |taken: bool| usize::from(if taken { jt } else { jf });
        place += 1;
        match code {
            0x20 => register = words[k as usize / 4],
            0x54 => register &= k,
            0x05 => place += k as usize,
            0x15 => place += branch(register == k),
            0x25 => place += branch(register > k),
            0x35 => place += branch(register >= k),
            0x06 => return k,
            other => panic!("unknown instruction {other:#x}"),
        }
    }
}
