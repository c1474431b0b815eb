//! Finds what a container withholds from cordon, and names the option that gives it in Docker, Podman and Kubernetes.
//!
//! Each obstacle is recognised by its symptom, since a process cannot reliably tell that it is in a container.

use super::child::in_child;
use super::realm;
use caps::{CapSet, Capability};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{AccessFlags, access, geteuid, pivot_root, sethostname};
use privileged::host::cgroup::Folders;
use privileged::sys::process::Fork;
use std::fs;

/// What a root daemon cannot work without, and what it does with each.
const CAPABILITIES: [(Capability, &str); 6] = [
    (Capability::CAP_CHOWN, "to give the state folder to the gateway's user"),
    (Capability::CAP_DAC_OVERRIDE, "to open the state folder afterwards"),
    (Capability::CAP_KILL, "to end the gateway, which has another id"),
    (Capability::CAP_SETGID, "to give cells and the gateway their groups"),
    (Capability::CAP_SETPCAP, "to empty the gateway's bounding set"),
    (Capability::CAP_SETUID, "to give cells and the gateway their users"),
];
/// Folders of `/proc` that exist to be mounted on. A mount there hides nothing.
const EMPTY_IN_PROC: [&str; 2] = ["/proc/sys/fs/binfmt_misc", "/proc/fs/nfsd"];

pub struct Obstacle {
    /// The name of its check in `cordon doctor`.
    pub name: &'static str,
    pub cause: String,
    pub remedy: String,
}

impl Obstacle {
    fn new(name: &'static str, cause: String, action: &str, [docker, podman, kubernetes]: [&str; 3]) -> Self {
        let remedy = format!("{action} (Docker: {docker}; Podman: {podman}; Kubernetes: {kubernetes})");
        Self { name, cause, remedy }
    }

    pub fn explained(&self) -> String {
        format!("{}, so {}", self.cause, self.remedy)
    }
}

/// Every obstacle that can keep a cell from being built. This forks, so the process must have one thread.
pub fn obstacles_to_cells() -> Vec<Obstacle> {
    [seccomp_filter(), masked_proc(), apparmor_profile(), missing_capabilities(), too_few_ids()]
        .into_iter()
        .flatten()
        .collect()
}

/// This forks, so the process must have one thread.
pub fn seccomp_filter() -> Option<Obstacle> {
    if !read("/proc/self/status").lines().any(|line| line.split_whitespace().eq(["Seccomp:", "2"])) {
        return None;
    }
    let refused = in_child(Fork::default(), || Ok(refused_calls())).ok()?;
    if refused.is_empty() {
        return None;
    }
    let option = "`--security-opt seccomp=seccomp.json`";
    Some(Obstacle::new(
        "filter",
        format!("cordon runs under a seccomp filter, and is refused {}", refused.join(", ")),
        "use cordon's seccomp profile, packaging/container/seccomp.json",
        [option, option, "`seccompProfile: {type: Localhost, localhostProfile: cordon.json}`"],
    ))
}

/// Tries the calls that engines' default profiles refuse. In a new user namespace none lacks a capability, and
/// those that would change a mount are given a path that does not exist.
fn refused_calls() -> Vec<String> {
    const NOWHERE: &str = "/proc/self/nowhere";
    const NONE: Option<&str> = None;
    let is_refusal = |outcome| matches!(outcome, Err(Errno::EPERM | Errno::ENOSYS));
    let unshared = unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWUTS);
    if is_refusal(unshared) {
        return vec!["unshare".to_owned()];
    }
    if unshared.is_err() {
        return Vec::new();
    }
    let Ok(no_namespace) = fs::File::open("/dev/null") else { return Vec::new() };
    let cloned = Fork { new_pid_namespace: true, ..Fork::default() };
    let outcomes = [
        ("clone3", in_child(cloned, || Ok(())).map_err(|error| errno_of(&error))),
        ("mount", mount(NONE, NOWHERE, NONE, MsFlags::empty(), NONE)),
        ("pivot_root", pivot_root(NOWHERE, NOWHERE)),
        ("sethostname", sethostname("cordon")),
        ("setns", setns(no_namespace, CloneFlags::CLONE_NEWNS)),
    ];
    outcomes
        .into_iter()
        .filter(|(_, outcome)| is_refusal(*outcome))
        .map(|(call, _)| call.to_owned())
        .collect()
}

fn errno_of(error: &anyhow::Error) -> Errno {
    match error.downcast_ref::<std::io::Error>().and_then(std::io::Error::raw_os_error) {
        Some(number) => Errno::from_raw(number),
        None => Errno::UnknownErrno,
    }
}

/// The kernel lets a cell mount its own `/proc` only if the one that cordon sees is whole.
fn masked_proc() -> Option<Obstacle> {
    let mounts = read("/proc/self/mountinfo");
    let mut points = mounts.lines().filter_map(|line| line.split(' ').nth(4));
    let masked = points.find(|point| point.starts_with("/proc/") && !EMPTY_IN_PROC.contains(point))?;
    Some(Obstacle::new(
        "proc",
        format!("parts of /proc are masked, such as {}", masked.escape_debug()),
        "leave /proc unmasked",
        [
            "`--security-opt systempaths=unconfined`",
            "`--security-opt 'unmask=/proc/*'`",
            "`procMount: Unmasked` with `hostUsers: false`",
        ],
    ))
}

fn apparmor_profile() -> Option<Obstacle> {
    // The first file is AppArmor's alone. The second is that of whichever security module came first.
    let labels = ["/proc/self/attr/apparmor/current", "/proc/self/attr/current"].map(read);
    let profile = labels.iter().find_map(|label| label.trim_end().strip_suffix(" (enforce)"))?;
    let option = "`--security-opt apparmor=unconfined`";
    Some(Obstacle::new(
        "apparmor",
        format!(
            "the AppArmor profile {} is enforced, and engines' profiles deny mount",
            profile.escape_debug()
        ),
        "lift it",
        [option, option, "`appArmorProfile: {type: Unconfined}`"],
    ))
}

/// `None` too where cells share the daemon's id, which takes no capability.
pub fn missing_capabilities() -> Option<Obstacle> {
    realm::gateway_id()?;
    let missing: Vec<_> = CAPABILITIES.into_iter().filter(|(capability, _)| !has(*capability)).collect();
    if missing.is_empty() {
        return None;
    }
    let uses: Vec<_> =
        missing.iter().map(|(capability, purpose)| format!("{capability} {purpose}")).collect();
    let names: Vec<_> =
        missing.iter().map(|(capability, _)| capability.to_string().replace("CAP_", "")).collect();
    Some(add_capabilities(format!("root lacks {}", uses.join(", and ")), &names))
}

/// Sessions on disk and volumes are id-mapped mounts of the host's files.
pub fn no_right_to_mount() -> Option<Obstacle> {
    realm::gateway_id()?;
    if has(Capability::CAP_SYS_ADMIN) {
        return None;
    }
    let cause = "root lacks CAP_SYS_ADMIN, without which sessions on disk and volumes cannot be mounted";
    Some(add_capabilities(cause.to_owned(), &["SYS_ADMIN".to_owned(), "SYS_PTRACE".to_owned()]))
}

/// With CAP_SYS_ADMIN, the realm belongs to another id than root, who then has no rights over cells but its own.
pub fn no_right_to_inspect() -> Option<Obstacle> {
    realm::gateway_id()?;
    if !has(Capability::CAP_SYS_ADMIN) || has(Capability::CAP_SYS_PTRACE) {
        return None;
    }
    let cause =
        "root has CAP_SYS_ADMIN but lacks CAP_SYS_PTRACE, without which no job starts from a template";
    Some(add_capabilities(cause.to_owned(), &["SYS_PTRACE".to_owned()]))
}

fn add_capabilities(cause: String, names: &[String]) -> Obstacle {
    let flags: Vec<_> = names.iter().map(|name| format!("--cap-add {name}")).collect();
    let flags = format!("`{}`", flags.join(" "));
    let field = format!("`capabilities: {{add: [{}]}}`", names.join(", "));
    Obstacle::new("capability", cause, "add what it lacks", [&flags, &flags, &field])
}

pub fn too_few_ids() -> Option<Obstacle> {
    if !geteuid().is_root() || realm::gateway_id().is_some() {
        return None;
    }
    Some(Obstacle::new(
        "ids",
        "this user namespace maps too few ids for each cell to have its own".to_owned(),
        "map 65,536 uids and gids",
        [
            "a range that long in /etc/subuid and /etc/subgid",
            "the same, or `--userns auto:size=65536`",
            "`hostUsers: false` maps that many",
        ],
    ))
}

/// `own` is the cgroup that cordon was started in.
pub fn unusable_cgroup(own: &Folders) -> Option<Obstacle> {
    let is_closed = |folder: &&std::path::Path| match access(*folder, AccessFlags::W_OK) {
        Err(Errno::EROFS) => true,
        // For root, that is a cgroup that belongs to an id outside its user namespace.
        Err(Errno::EACCES) => geteuid().is_root(),
        _ => false,
    };
    let Some(folder) = own.distinct().into_iter().find(is_closed) else { return shared_cgroup(own) };
    let cause = format!("the cgroup {} is read-only", folder.display());
    let action = "in a container, make its own cgroup writable";
    let remount = "`--cap-add SYS_ADMIN --entrypoint cordon-remount`";
    let options = [
        "`--security-opt writable-cgroups=true`, from version 28",
        if own.v2 { "`--security-opt unmask=/sys/fs/cgroup`" } else { remount },
        "a `runtimeClassName` with containerd's `cgroup_writable`, or `command: [cordon-remount]` with SYS_ADMIN",
    ];
    Some(Obstacle::new("cgroup", cause, action, options))
}

/// On v2, a cgroup that holds another process cannot hand controllers down. A container sees its own as the root.
fn shared_cgroup(own: &Folders) -> Option<Obstacle> {
    let folder = own.usage.as_ref()?;
    let is_containers =
        own.v2 && read("/proc/self/cgroup").trim_end() == "0::/" && folder.join("cgroup.type").exists();
    if !is_containers || read("/proc/1/comm").starts_with("cordon") {
        return None;
    }
    Some(Obstacle::new(
        "cgroup",
        "another process shares the container's cgroup".to_owned(),
        "start cordon as PID 1, with `exec` if a script starts it",
        ["no `--init`", "no `--init`", "no wrapper in `command`"],
    ))
}

/// A set that cannot be read counts as full, so that the call which needs the capability gives the error.
fn has(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(true)
}

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default()
}
