//! The steps by which a job's main process gives up its rights.
//!
//! A launcher takes them before it executes the job. A template's fork takes them through `fork_library`, which is
//! compiled from this file too. So it uses only `core` and the C library, and allocates nothing.

use core::ffi::{CStr, c_char, c_int, c_long, c_ulong};

unsafe extern "C" {
    safe fn __errno_location() -> *mut c_int;
    safe fn setpgid(pid: c_int, group: c_int) -> c_int;
    safe fn setresgid(real: u32, effective: u32, saved: u32) -> c_int;
    safe fn setresuid(real: u32, effective: u32, saved: u32) -> c_int;
    safe fn unshare(flags: c_int) -> c_int;
    fn chdir(path: *const c_char) -> c_int;
    fn open(path: *const c_char, flags: c_int, ...) -> c_int;
    fn prctl(option: c_int, ...) -> c_int;
    fn capset(header: *const u32, sets: *const u32) -> c_int;
    pub fn close(fd: c_int) -> c_int;
    pub fn syscall(number: c_long, ...) -> c_long;
    pub fn write(fd: c_int, bytes: *const u8, count: usize) -> isize;
}

const ENOENT: c_int = 2;
const EINVAL: c_int = 22;
const O_WRONLY: c_int = 1;
const CLONE_NEWUSER: c_int = 0x1000_0000;
const PR_SET_DUMPABLE: c_int = 4;
const PR_CAPBSET_DROP: c_int = 24;
const PR_SET_NO_NEW_PRIVS: c_int = 38;
const LINUX_CAPABILITY_VERSION_3: u32 = 0x2008_0522;
const SYS_LANDLOCK_RESTRICT_SELF: c_long = 446;
const SYS_SECCOMP: c_long = if cfg!(target_arch = "aarch64") { 277 } else { 317 };
const SECCOMP_SET_MODE_FILTER: c_ulong = 1;
const SECCOMP_FILTER_FLAG_NEW_LISTENER: c_ulong = 1 << 3;
/// From Linux 5.19: a call that the listener has taken is no longer interrupted by signals.
const SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV: c_ulong = 1 << 5;

/// libc's constant overflows to 0 on glibc.
pub const CLONE_INTO_CGROUP: u64 = 1 << 33;

/// The kernel's `struct clone_args`.
#[repr(C)]
#[derive(Default)]
pub struct CloneArgs {
    pub flags: u64,
    pub pidfd: u64,
    pub child_tid: u64,
    pub parent_tid: u64,
    pub exit_signal: u64,
    pub stack: u64,
    pub stack_size: u64,
    pub tls: u64,
    pub set_tid: u64,
    pub set_tid_size: u64,
    pub cgroup: u64,
}

pub struct StepFailed {
    /// What could not be done, in words that follow "cannot".
    pub step: &'static str,
    pub errno: c_int,
}

pub struct JobRights<'a> {
    /// On the host.
    pub uid: u32,
    pub gid: u32,
    /// The texts for the files of these names in `/proc/self`.
    pub uid_map: &'a [u8],
    pub gid_map: &'a [u8],
    pub oom_score_adj: &'a [u8],
    /// The flags of the namespaces to create along with the job's user namespace.
    pub also_unshare: c_int,
    /// Each is `None` only on a host that lacks the layer.
    pub landlock_ruleset: Option<c_int>,
    pub seccomp_filter: Option<&'a [u64]>,
}

/// For a process with one thread, in the cell's namespaces and cgroup. Gives the seccomp listener.
pub fn confine(rights: &JobRights) -> Result<Option<c_int>, StepFailed> {
    check(setpgid(0, 0), "start a process group")?;
    // SAFETY: the path is NUL-terminated.
    check(unsafe { chdir(c"/work".as_ptr()) }, "enter the work folder")?;
    check(setresgid(rights.gid, rights.gid, rights.gid), "change group")?;
    check(setresuid(rights.uid, rights.uid, rights.uid), "change user")?;
    // Or the process's files in /proc would be root's.
    check(set_attribute(PR_SET_DUMPABLE, 1), "become dumpable")?;
    check(unshare(CLONE_NEWUSER | rights.also_unshare), "create the job's user namespace")?;
    write_file(c"/proc/self/gid_map", rights.gid_map, "write the job's gid_map")?;
    write_file(c"/proc/self/uid_map", rights.uid_map, "write the job's uid_map")?;
    write_file(c"/proc/self/oom_score_adj", rights.oom_score_adj, "write the job's oom_score_adj")?;
    // Without limits for this user namespace, one job could use up what all of them share.
    for (file, most) in
        [(c"/proc/sys/user/max_inotify_instances", "8"), (c"/proc/sys/user/max_inotify_watches", "1024")]
    {
        match write_file(file, most.as_bytes(), "limit inotify") {
            Err(StepFailed { errno: ENOENT, .. }) => {}
            other => other?,
        }
    }
    clear_bounding_set()?;
    clear_capabilities()?;
    if let Some(ruleset) = rights.landlock_ruleset {
        enforce_ruleset(ruleset)?;
    }
    // The filter comes last, since it forbids the calls above.
    rights.seccomp_filter.map(load_filter_with_listener).transpose()
}

/// Empties the capability bounding set, however many capabilities this kernel has.
pub fn clear_bounding_set() -> Result<(), StepFailed> {
    for capability in 0.. {
        match check(set_attribute(PR_CAPBSET_DROP, capability), "clear the capability bounding set") {
            Err(StepFailed { errno: EINVAL, .. }) if capability > 0 => break,
            other => other?,
        };
    }
    Ok(())
}

/// Empties the other sets of capabilities, and leaves no way to gain one through exec.
pub fn clear_capabilities() -> Result<(), StepFailed> {
    let (header, sets) = ([LINUX_CAPABILITY_VERSION_3, 0], [0; 6]);
    // SAFETY: the kernel reads this version's header, and two words for each of three sets.
    check(unsafe { capset(header.as_ptr(), sets.as_ptr()) }, "drop capabilities")?;
    check(set_attribute(PR_SET_NO_NEW_PRIVS, 1), "set no_new_privs").map(drop)
}

/// Enforces a Landlock ruleset, which another process may have built, on this thread and its future children.
pub fn enforce_ruleset(ruleset: c_int) -> Result<(), StepFailed> {
    // SAFETY: only integers are passed.
    let returned = unsafe { syscall(SYS_LANDLOCK_RESTRICT_SELF, c_long::from(ruleset), 0 as c_long) };
    check(returned as c_int, "enforce the Landlock ruleset").map(drop)
}

/// Loads a seccomp filter on this thread. Each element's native bytes are one `struct sock_filter`.
pub fn load_filter(filter: &[u64], flags: c_ulong) -> Result<c_int, StepFailed> {
    #[repr(C)]
    struct SockFprog(u16, *const u64);
    // The kernel refuses a length of 0.
    let program = SockFprog(filter.len().try_into().unwrap_or(0), filter.as_ptr());
    // SAFETY: the kernel reads no more instructions than `filter` has.
    let returned = unsafe { syscall(SYS_SECCOMP, SECCOMP_SET_MODE_FILTER, flags, &raw const program) };
    check(returned as c_int, "load the seccomp filter")
}

/// Gives a new descriptor, on which the filter's notifications arrive.
pub fn load_filter_with_listener(filter: &[u64]) -> Result<c_int, StepFailed> {
    load_filter(filter, SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV)
        .or_else(|_| load_filter(filter, SECCOMP_FILTER_FLAG_NEW_LISTENER))
}

/// Turns what a function of the C library has just returned into a `Result`.
pub fn check(returned: c_int, step: &'static str) -> Result<c_int, StepFailed> {
    // SAFETY: the C library gives a pointer to this thread's `errno`.
    if returned < 0 { Err(StepFailed { step, errno: unsafe { *__errno_location() } }) } else { Ok(returned) }
}

fn set_attribute(option: c_int, value: c_ulong) -> c_int {
    // SAFETY: each option that this file names takes only integers.
    unsafe { prctl(option, value, 0 as c_ulong, 0 as c_ulong, 0 as c_ulong) }
}

fn write_file(path: &CStr, text: &[u8], step: &'static str) -> Result<(), StepFailed> {
    // SAFETY: the path is NUL-terminated, `text` is passed with its length, and the descriptor is this function's.
    unsafe {
        let file = check(open(path.as_ptr(), O_WRONLY), step)?;
        let written = check(write(file, text.as_ptr(), text.len()) as c_int, step);
        close(file);
        written.map(drop)
    }
}
