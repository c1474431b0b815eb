//! Recognises a crash that may be a stack overflow, and says how to get a larger stack.

use wire::Exit;

/// A JVM prints 1,024 frames after the error's name.
const SEARCHED_BYTES: usize = 256 << 10;
/// How a shell exits when SIGSEGV has ended its last command.
const SHELL_SEGFAULT: i32 = 128 + libc::SIGSEGV;

/// What runtimes print, and what else they need for a deeper stack. Go is not here: it grows its stacks on the heap.
const REPORTS: [(&str, &str); 6] = [
    ("has overflowed its stack", ""),
    ("java.lang.StackOverflowError", ""),
    ("Sanitizer: stack-overflow", ""),
    ("Stack overflow", ""),
    ("RangeError: Maximum call stack size exceeded", " together with --stack-size (in KiB) in runtime_args"),
    ("RecursionError: maximum recursion depth exceeded", " together with sys.setrecursionlimit"),
];

/// For a job that failed by itself.
pub fn advice(exit: Option<Exit>, stderr: &[u8], stack_mb: u64) -> Option<String> {
    let last_lines = String::from_utf8_lossy(&stderr[stderr.len().saturating_sub(SEARCHED_BYTES)..]);
    if let Some((_, also)) = REPORTS.iter().find(|(report, _)| last_lines.contains(report)) {
        return Some(format!(
            "The job reported that its calls nest too deeply, and has {stack_mb} MiB of stack; recurse less, or raise \
             limits.stack_mb{also}."
        ));
    }
    if matches!(exit, Some(Exit::Signal(libc::SIGSEGV) | Exit::Code(SHELL_SEGFAULT))) {
        return Some(format!(
            "If deep recursion or a large local array overflowed its {stack_mb} MiB of stack, raise limits.stack_mb."
        ));
    }
    None
}
