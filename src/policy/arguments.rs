//! Which families of named constants each argument of a system call takes.

/// One meaning of an argument.
pub struct Meaning {
    pub calls: &'static [&'static str],
    pub argument: usize,
    /// Headings in `constants.txt`.
    pub families: &'static [&'static str],
    /// Where the meaning depends on another argument: that argument, and its values that select this meaning.
    pub selected_by: Option<(usize, &'static [i32])>,
}

const fn takes(
    calls: &'static [&'static str],
    argument: usize,
    families: &'static [&'static str],
) -> Meaning {
    Meaning { calls, argument, families, selected_by: None }
}

impl Meaning {
    const fn when(self, argument: usize, values: &'static [i32]) -> Self {
        Self { selected_by: Some((argument, values)), ..self }
    }
}

const SOCKETS: &[&str] = &["socket", "socketpair"];
const OPTIONS: &[&str] = &["setsockopt", "getsockopt"];
/// The calls whose first argument is the folder that a path is relative to.
const AT_CALLS: &[&str] = &[
    "openat",
    "openat2",
    "newfstatat",
    "statx",
    "faccessat",
    "faccessat2",
    "mkdirat",
    "mknodat",
    "unlinkat",
    "renameat",
    "renameat2",
    "linkat",
    "readlinkat",
    "fchmodat",
    "fchmodat2",
    "fchownat",
    "utimensat",
    "execveat",
];
const CLOCK_CALLS: &[&str] =
    &["clock_gettime", "clock_getres", "clock_settime", "clock_nanosleep", "timer_create", "timerfd_create"];

/// These arguments have the same place on x86_64 and aarch64.
pub const MEANINGS: &[Meaning] = &[
    takes(SOCKETS, 0, &["address family"]),
    takes(SOCKETS, 1, &["socket type", "socket flag"]),
    takes(SOCKETS, 2, &["IP protocol"]).when(0, &[libc::AF_INET, libc::AF_INET6]),
    takes(SOCKETS, 2, &["netlink protocol"]).when(0, &[libc::AF_NETLINK]),
    takes(&["accept4"], 3, &["socket flag"]),
    takes(OPTIONS, 1, &["socket level"]),
    takes(OPTIONS, 2, &["socket option"]).when(1, &[libc::SOL_SOCKET]),
    takes(OPTIONS, 2, &["IP option"]).when(1, &[libc::IPPROTO_IP]),
    takes(OPTIONS, 2, &["IPv6 option"]).when(1, &[libc::IPPROTO_IPV6]),
    takes(OPTIONS, 2, &["TCP option"]).when(1, &[libc::IPPROTO_TCP]),
    takes(OPTIONS, 2, &["UDP option"]).when(1, &[libc::IPPROTO_UDP]),
    takes(&["sendmsg", "recvmsg"], 2, &["message flag"]),
    takes(&["sendto", "recvfrom", "sendmmsg", "recvmmsg"], 3, &["message flag"]),
    takes(&["ioctl"], 1, &["ioctl request"]),
    takes(&["prctl"], 0, &["prctl option"]),
    takes(&["prctl"], 1, &["signal"]).when(0, &[libc::PR_SET_PDEATHSIG]),
    takes(&["arch_prctl"], 0, &["arch_prctl option"]),
    takes(&["fcntl"], 1, &["fcntl command"]),
    takes(&["fcntl"], 2, &["descriptor flag"]).when(1, &[libc::F_SETFD]),
    takes(&["fcntl"], 2, &["open flag"]).when(1, &[libc::F_SETFL]),
    takes(&["fcntl"], 2, &["seal"]).when(1, &[libc::F_ADD_SEALS]),
    takes(&["open", "pipe2"], 1, &["open flag"]),
    takes(&["openat", "dup3", "open_by_handle_at"], 2, &["open flag"]),
    takes(&["creat", "chmod", "fchmod", "mkdir", "mknod"], 1, &["mode bit"]),
    takes(&["open", "fchmodat", "fchmodat2", "mkdirat", "mknodat"], 2, &["mode bit"]),
    takes(&["openat"], 3, &["mode bit"]),
    takes(AT_CALLS, 0, &["folder descriptor"]),
    takes(&["unlinkat", "statx"], 2, &["path flag"]),
    takes(&["newfstatat", "faccessat2", "fchmodat2", "utimensat"], 3, &["path flag"]),
    takes(&["linkat", "fchownat", "execveat"], 4, &["path flag"]),
    takes(&["memfd_create"], 1, &["memfd flag"]),
    takes(&["futex"], 1, &["futex operation", "futex flag"]),
    takes(&["madvise"], 2, &["memory advice"]),
    takes(&["process_madvise"], 3, &["memory advice"]),
    takes(&["mmap", "mprotect", "pkey_mprotect"], 2, &["protection flag"]),
    takes(&["mmap"], 3, &["mapping flag"]),
    takes(&["mremap"], 3, &["remapping flag"]),
    takes(&["clone"], 0, &["clone flag", "signal"]),
    takes(&["unshare"], 0, &["clone flag"]),
    takes(&["setns"], 1, &["clone flag"]),
    takes(&["rt_sigaction"], 0, &["signal"]),
    takes(&["kill", "tkill", "pidfd_send_signal", "rt_sigqueueinfo"], 1, &["signal"]),
    takes(&["tgkill", "rt_tgsigqueueinfo"], 2, &["signal"]),
    takes(&["personality"], 0, &["personality flag"]),
    takes(&["seccomp"], 0, &["seccomp operation"]),
    takes(&["seccomp"], 1, &["seccomp flag"]),
    takes(&["getrlimit", "setrlimit"], 0, &["resource"]),
    takes(&["prlimit64"], 1, &["resource"]),
    takes(&["getpriority", "setpriority"], 0, &["priority target"]),
    takes(&["ioprio_get", "ioprio_set"], 0, &["disk priority target"]),
    takes(&["sched_setscheduler"], 1, &["scheduling policy"]),
    takes(CLOCK_CALLS, 0, &["clock"]),
    takes(&["ptrace"], 0, &["ptrace request"]),
];

/// Every meaning that this argument can have.
pub fn meanings(call: &str, argument: usize) -> impl Iterator<Item = &'static Meaning> {
    MEANINGS.iter().filter(move |meaning| meaning.argument == argument && meaning.calls.contains(&call))
}
