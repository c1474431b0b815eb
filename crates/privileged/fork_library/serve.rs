//! The template's loop, and a fork's way into its cell.

use crate::double_fork::{Side, double_fork};
use crate::job::{self, JobRights, StepFailed, check, close, write};
use crate::request::{Request, report_confined, report_failure};
use crate::{_exit, FAILED};
use core::ffi::c_int;
use core::mem::MaybeUninit;

unsafe extern "C" {
    safe fn setns(namespace: c_int, kind: c_int) -> c_int;
    fn dup2(old: c_int, new: c_int) -> c_int;
    fn read(fd: c_int, buffer: *mut u8, count: usize) -> isize;
}

/// The kernel's limit, `BPF_MAXINSNS`.
const MAX_INSTRUCTIONS: usize = 4096;
const EIO: c_int = 5;

/// Forks into each cell that asks on `channel`. Returns only in a fork, once that is confined, with the descriptor
/// from which its command will come. `channel` is closed there.
///
/// # Safety
/// The process has one thread, and will not use `channel` again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cordon_serve(channel: c_int) -> c_int {
    crate::exit::mark_end_of_template();
    let mut request = Request::EMPTY;
    while request.receive(channel) {
        let init = request.descriptor("init");
        let entered = check(setns(request.descriptor("pid_namespace"), 0), "enter the cell's pid namespace");
        // SAFETY: the caller vouches for the threads.
        match entered.and_then(|_| unsafe { double_fork(request.descriptors("folder").next(), init) }) {
            Ok(Side::Template) => {}
            Ok(Side::Fork) => {
                if let Err(failure) = enter_cell(&request) {
                    report_failure(init, failure);
                    _exit(FAILED);
                }
                let command = request.descriptor("command");
                let others = request.all_descriptors().iter().filter(|fd| ![command, init].contains(fd));
                // PID 1 goes on when its channel closes, so that one is last.
                close_all(others.chain([&channel, &init]));
                return command;
            }
            Err(failure) => report_failure(init, failure),
        }
        close_all(request.all_descriptors());
    }
    _exit(FAILED)
}

fn enter_cell(request: &Request) -> Result<(), StepFailed> {
    for file in request.descriptors("join_files") {
        // SAFETY: one byte is passed.
        check(unsafe { write(file, b"0".as_ptr(), 1) } as c_int, "join the cgroup")?;
    }
    for namespace in request.descriptors("namespaces") {
        check(setns(namespace, 0), "enter the cell's namespaces")?;
    }
    for (number, name) in (0..).zip(["stdin", "stdout", "stderr"]) {
        // SAFETY: the standard streams stay open, and only lead somewhere else.
        check(unsafe { dup2(request.descriptor(name), number) }, "connect the job's streams")?;
    }
    let mut space = [MaybeUninit::uninit(); MAX_INSTRUCTIONS];
    let filter =
        read_filter(request.descriptor("command"), &mut space[..request.number("filter_length") as usize])?;
    let listener = job::confine(&JobRights {
        uid: request.number("uid"),
        gid: request.number("gid"),
        uid_map: request.text("uid_map"),
        gid_map: request.text("gid_map"),
        oom_score_adj: request.text("oom_score_adj"),
        also_unshare: request.number("also_unshare") as c_int,
        landlock_ruleset: request.descriptors("ruleset").next(),
        seccomp_filter: filter,
    })?;
    report_confined(request.descriptor("init"), listener)?;
    close_all(&listener);
    Ok(())
}

/// The filter is in the command's pipe, ahead of the command. `space` is empty on a host without seccomp.
fn read_filter(pipe: c_int, space: &mut [MaybeUninit<u64>]) -> Result<Option<&[u64]>, StepFailed> {
    if space.is_empty() {
        return Ok(None);
    }
    let bytes = size_of_val(space);
    // SAFETY: `space` is passed with its size.
    if unsafe { read(pipe, space.as_mut_ptr().cast(), bytes) } != bytes as isize {
        return Err(StepFailed { step: "read the seccomp filter", errno: EIO });
    }
    // SAFETY: the kernel has just filled it.
    Ok(Some(unsafe { core::slice::from_raw_parts(space.as_ptr().cast(), space.len()) }))
}

fn close_all<'a>(descriptors: impl IntoIterator<Item = &'a c_int>) {
    for descriptor in descriptors {
        // SAFETY: each came with a request or was handed to this library, and nothing else owns it.
        unsafe { close(*descriptor) };
    }
}
