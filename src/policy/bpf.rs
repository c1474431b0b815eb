//! Classic BPF as bytes and as text.

use super::syscalls::Arch;
use anyhow::{Result, ensure};
use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET,
};
use seccompiler::{BpfProgram, sock_filter};
use std::io::Read;

const LOAD: u32 = BPF_LD | BPF_ABS;
const AND: u32 = BPF_ALU | BPF_AND;
const GOTO: u32 = BPF_JMP | BPF_JA;
const RETURN_COMPUTED: u32 = BPF_RET | libc::BPF_A;

/// The program in the binary form that the kernel and bubblewrap take.
pub fn to_bytes(program: &[sock_filter]) -> Vec<u8> {
    let bytes = |instruction: &sock_filter| {
        [&instruction.code.to_le_bytes()[..], &[instruction.jt, instruction.jf], &instruction.k.to_le_bytes()]
            .concat()
    };
    program.iter().flat_map(bytes).collect()
}

pub fn read(source: impl Read) -> Result<BpfProgram> {
    let max_instructions = libc::BPF_MAXINSNS as usize;
    let mut bytes = Vec::new();
    source.take(8 * max_instructions as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() <= 8 * max_instructions,
        "it is longer than the {max_instructions} instructions that the kernel takes"
    );
    let (instructions, rest) = bytes.as_chunks::<8>();
    ensure!(
        !instructions.is_empty() && rest.is_empty(),
        "it is not raw BPF, whose instructions have 8 bytes each"
    );
    let instruction = |&[a, b, jt, jf, k @ ..]: &[u8; 8]| sock_filter {
        code: u16::from_le_bytes([a, b]),
        jt,
        jf,
        k: u32::from_le_bytes(k),
    };
    Ok(instructions.iter().map(instruction).collect())
}

/// A copy of `program` that returns `errno` wherever the original kills. `None` if the original might return
/// that errno itself, since the two could then not be told apart.
pub fn with_errno_for_kill(program: &[sock_filter], errno: u16) -> Option<BpfProgram> {
    let marker = libc::SECCOMP_RET_ERRNO | u32::from(errno);
    let fatal = [libc::SECCOMP_RET_KILL_PROCESS, libc::SECCOMP_RET_KILL_THREAD, libc::SECCOMP_RET_TRAP];
    let replace = |instruction: &sock_filter| match u32::from(instruction.code) {
        RETURN_COMPUTED => None,
        BPF_RET if instruction.k == marker => None,
        BPF_RET if fatal.contains(&(instruction.k & libc::SECCOMP_RET_ACTION_FULL)) => {
            Some(sock_filter { k: marker, ..*instruction })
        }
        _ => Some(instruction.clone()),
    };
    program.iter().map(replace).collect()
}

/// One line for each instruction.
pub fn disassemble(program: &[sock_filter], arch: Arch) -> Vec<String> {
    // Whether an instruction is reached with the call's number loaded. Jumps only go forward.
    let mut has_number = vec![false; program.len() + 1];
    let mut lines = Vec::new();
    for (index, &sock_filter { code, jt, jf, k }) in program.iter().enumerate() {
        let code = u32::from(code);
        let after = |skip: u32| index + 1 + skip as usize;
        let operator = [(BPF_JEQ, "=="), (BPF_JGE, ">="), (BPF_JGT, ">"), (BPF_JSET, "&")]
            .into_iter()
            .find(|(test, _)| BPF_JMP | test == code);
        let (text, next) = match (code, operator) {
            (LOAD, _) => (format!("load {}", field(k)), vec![after(0)]),
            (AND, _) => (format!("and {k:#x}"), vec![after(0)]),
            (GOTO, _) => (format!("goto {:04}", after(k)), vec![after(k)]),
            (BPF_RET, _) => (format!("return {}", verdict(k)), vec![]),
            (_, Some((_, operator))) => {
                let value = match arch.name_of(k) {
                    Some(name) if has_number[index] => format!("{k} ({name})"),
                    _ => format!("{k:#x}"),
                };
                let yes = after(jt.into());
                let no = after(jf.into());
                (format!("if {operator} {value} goto {yes:04} else {no:04}"), vec![yes, no])
            }
            _ => (format!("unknown {code:#06x} {jt} {jf} {k:#x}"), vec![after(0)]),
        };
        let leaves_number = if code == LOAD { k == 0 } else { has_number[index] };
        for target in next {
            if let Some(flag) = has_number.get_mut(target) {
                *flag |= leaves_number;
            }
        }
        lines.push(format!("{index:04}  {text}"));
    }
    lines
}

/// Names the field of `struct seccomp_data` at `offset`.
fn field(offset: u32) -> String {
    match offset {
        0 => "number".to_owned(),
        4 => "architecture".to_owned(),
        8 | 12 => "instruction pointer".to_owned(),
        _ => format!(
            "arg{} {}",
            offset.saturating_sub(16) / 8,
            if offset.is_multiple_of(8) { "low" } else { "high" }
        ),
    }
}

fn verdict(value: u32) -> String {
    match value & libc::SECCOMP_RET_ACTION_FULL {
        libc::SECCOMP_RET_ALLOW => "ALLOW".to_owned(),
        libc::SECCOMP_RET_USER_NOTIF => "USER_NOTIF".to_owned(),
        libc::SECCOMP_RET_KILL_PROCESS => "KILL_PROCESS".to_owned(),
        libc::SECCOMP_RET_ERRNO => {
            format!("ERRNO({:?})", nix::errno::Errno::from_raw((value & libc::SECCOMP_RET_DATA) as i32))
        }
        _ => format!("{value:#x}"),
    }
}
