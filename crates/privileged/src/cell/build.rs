//! How a cell's PID 1 builds its cell, up to the point where it waits for a job. All of this runs in PID 1, and
//! no text from a caller exists yet.

use super::launcher::{self, Equipment, LauncherEvent};
use super::messages::{BuiltCell, InitEvent};
use super::mounts;
use super::plan::{Attachments, CellPlan, MainProcess, Shared};
use crate::confine::{self, Scope};
use crate::failure::failure_of;
use crate::host::cgroup::CgroupEntry;
use crate::host::{Identity, namespace_flags};
use crate::sys::process::{Fork, pidfd_open};
use crate::sys::schedstat::SchedStat;
use crate::sys::{net, seccomp};
use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::OFlag;
use nix::sched::{CloneFlags, unshare};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpid, pipe2, sethostname, setsid};
use serde::Serialize;
use std::fs::File;
use std::io::Write;
use std::net::TcpListener;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use wire::catalog::{PathAccess, PathRule};
use wire::channel::Channel;
use wire::protocol::Streams;
use wire::{Fd, HOSTNAME, HostInfo, JOB_ID, Layer, PROXY_ADDRESS, WORK_FOLDER};

/// The pid of the job's main process. A template's fork is the third process in its cell, so the launcher is
/// given the same number, and a job cannot tell a warm start from a cold one.
const MAIN: Pid = Pid::from_raw(3);

/// A PID 1 that has built its cell, and has only the job's uid, no capability and a filter of its own.
pub struct ConfinedInit<'a> {
    pub supervisor: &'a Channel,
    pub launcher: Channel,
    /// The launcher, and then the job's main process.
    pub main: Pid,
    pub main_schedstat: Option<File>,
    /// The launcher reads its command from the other end.
    pub command: Option<File>,
    /// The job's stdin, if that is a regular file.
    pub stdin_file: Option<File>,
    pub work: OwnedFd,
    /// For a session: the folder that holds all of its writable ones.
    pub storage: Option<OwnedFd>,
    pub disk_mb: u64,
}

/// The rest of a PID 1's life, which needs no privilege.
pub type Serve = fn(ConfinedInit) -> Result<()>;

/// The whole life of a PID 1. Gives its exit code.
pub(crate) fn run(shared: &Shared, plan: CellPlan, supervisor: &Channel, serve: Serve) -> i32 {
    let Err(error) = build(shared, plan, supervisor).and_then(serve) else { return 0 };
    // If this fails too, the supervisor sees the channel close.
    let _ = supervisor.send(&InitEvent::Failed(failure_of(error)));
    1
}

/// Enters new mount, net, ipc and uts namespaces. The first is a copy of the factory's image.
pub(crate) fn unshare_namespaces(host: &HostInfo) -> Result<()> {
    let wanted = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWIPC | CloneFlags::CLONE_NEWUTS;
    unshare(CloneFlags::CLONE_NEWNS | namespace_flags(host, wanted))
        .context("cannot create the namespaces")?;
    if host.has(Layer::Uts) {
        sethostname(HOSTNAME).context("cannot set the host name")?;
    }
    Ok(())
}

fn build<'a>(shared: &Shared, plan: CellPlan, supervisor: &'a Channel) -> Result<ConfinedInit<'a>> {
    supervisor.send(&InitEvent::Born { pidfd: Fd::new(pidfd_open(getpid())?) })?;
    prctl::set_name(c"cordon-cell")?;
    setsid()?; // so that /dev/tty is never the operator's terminal
    unshare_namespaces(&shared.host)?;

    // The launcher later overwrites descriptor 3. Its end is the second of the pair, so it is never that one.
    let (launcher, launchers_end) = Channel::pair()?;
    if !matches!(plan.main, MainProcess::Fork(_)) {
        // Before the change of user: on v2, only the daemon's user may put a child in the cgroup.
        fork_launcher(shared, &plan, &launchers_end)?;
    }
    plan.identity.assume()?;
    // setresuid resets the dumpable flag and the parent-death signal, so set them afterwards. If the supervisor
    // has died already, the next message to it fails.
    prctl::set_dumpable(false)?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;

    let (storage, paths) = mount_filesystems(shared, &plan)?;
    let Connections { equipment, mut streams, mut command } = connect(shared, &plan, &paths)?;
    let stdin_file = if plan.features.stdin_file { Some(streams.stdin.clone().into_owned()?) } else { None };
    let mut namespaces = Vec::new();
    if let MainProcess::Fork(template) = &plan.main {
        namespaces = request_fork(shared, &plan, template, launchers_end, equipment, &mut command)?;
    } else {
        launcher::unless_dead(launcher.send(&equipment)).context("cannot equip the launcher")?;
        drop((launchers_end, equipment));
    }
    let work = File::open(WORK_FOLDER)?.into();
    let seccomp_listener = await_confinement(&plan, &launcher)?;
    let main = Fd::new(pidfd_open(MAIN)?);
    // Once PID 1 has a Landlock domain of its own, /proc hides the job's processes from it.
    let main_schedstat = SchedStat::open(MAIN.as_raw() as u32);

    let storage = if plan.features.session { Some(storage) } else { None };
    if plan.features.session {
        let file = File::options().write(true).open(format!("/proc/{MAIN}/oom_score_adj"));
        streams.oom_score_adj = Some(Fd::new(file.context("cannot open the session's oom_score_adj")?));
    }

    let CellPlan { disk_mb, cgroup, main: main_process, disk_helper, .. } = plan;
    // PID 1 is about to handle what a caller sent, and must hold no way into a cgroup or a template by then.
    drop((cgroup, main_process, disk_helper));
    confine_self(shared, storage.as_ref())?;
    supervisor.send(&InitEvent::Ready(BuiltCell { streams, seccomp_listener, main, namespaces }))?;
    let command = Some(command);
    Ok(ConfinedInit {
        supervisor,
        launcher,
        main: MAIN,
        main_schedstat,
        command,
        stdin_file,
        work,
        storage,
        disk_mb,
    })
}

fn fork_launcher(shared: &Shared, plan: &CellPlan, init: &Channel) -> Result<()> {
    let fds = plan.cgroup.join_files.iter().map(AsFd::as_fd).chain([init.as_fd()]);
    let fork = Fork {
        cgroup: plan.cgroup.folder.as_ref().map(|folder| folder.as_fd().as_raw_fd()),
        pid: Some(MAIN.as_raw()),
        keep: fds.map(|fd| fd.as_raw_fd()).collect(),
        ..Fork::default()
    };
    fork.run(|| launcher::run(shared, plan, init)).context("cannot fork the launcher")?;
    Ok(())
}

/// Gives the folder that holds the writable ones, and the job's Landlock rules for what was mounted.
fn mount_filesystems(shared: &Shared, plan: &CellPlan) -> Result<(OwnedFd, Vec<PathRule>)> {
    let mut attachments = Attachments::default();
    if let Some(helper) = &plan.disk_helper {
        let mounted: Result<Attachments, String> = helper.clone().into_owned::<Channel>()?.receive()?;
        attachments = mounted.map_err(anyhow::Error::msg)?;
    }
    let (root, confinement) = (shared.root(&plan.root)?, shared.confinement(plan)?);
    let storage = mounts::mount_scratch(root, plan.disk_mb, &attachments, confinement.has_writable_root)?;
    if plan.renames_user {
        for (source, path) in &root.user_binds {
            mounts::bind(source, path).with_context(|| format!("cannot mount {path}"))?;
        }
    }
    mounts::mount_kernel_folders()?;
    if shared.host.has(Layer::Net) {
        net::loopback_up().context("cannot bring up loopback")?;
    }
    let in_overlay = if attachments.lower_layer.is_some() { &confinement.overlay_access[..] } else { &[] };
    let mut paths = confinement.paths.clone();
    for &access in confinement.runtime_access.iter().chain(in_overlay) {
        paths.extend(root.runtime_paths.iter().map(|path| PathRule { path: path.clone(), access }));
    }
    Ok((storage, paths))
}

/// Both ends of everything that connects the job to the outside.
struct Connections {
    equipment: Equipment,
    streams: Streams,
    /// PID 1 writes the job's command here.
    command: File,
}

/// The pipes are made under the job's user, so that it can open them again as /dev/stdin and /dev/stdout.
fn connect(shared: &Shared, plan: &CellPlan, paths: &[PathRule]) -> Result<Connections> {
    let pipe = || pipe2(OFlag::O_CLOEXEC).context("cannot create a pipe");
    let (stdin_reader, stdin_writer): (OwnedFd, OwnedFd) = if plan.features.session {
        let (drivers, clients) = UnixStream::pair()?;
        (drivers.into(), clients.into())
    } else if plan.features.stdin_file {
        // Opened again, so that the job's descriptor is read-only and has an offset of its own.
        let writer = memfd_create(c"stdin", MFdFlags::MFD_CLOEXEC)?;
        (File::open(format!("/proc/self/fd/{}", writer.as_raw_fd()))?.into(), writer)
    } else {
        pipe()?
    };
    let (stdout_reader, stdout_writer) = pipe()?;
    let (stderr_reader, stderr_writer) = pipe()?;
    let (command_reader, command_writer) = pipe()?;
    let mut proxy_listener = None;
    if plan.features.proxy {
        ensure!(shared.host.has(Layer::Net), "a proxy needs a net namespace");
        proxy_listener =
            Some(Fd::new(TcpListener::bind(PROXY_ADDRESS).context("cannot listen for the proxy")?));
    }
    let mut ruleset = None;
    if let Some(abi) = shared.host.landlock_abi {
        ruleset = Some(Fd::new(confine::ruleset(abi, paths, Scope::OwnDomain)?));
    }
    let Identity { uid, gid } = plan.identity;
    Ok(Connections {
        equipment: Equipment {
            stdin: Fd::new(stdin_reader),
            stdout: Fd::new(stdout_writer),
            stderr: Fd::new(stderr_writer),
            command: Fd::new(command_reader),
            ruleset,
            uid,
            gid,
            uid_map: format!("{JOB_ID} {uid} 1"),
            gid_map: format!("{JOB_ID} {gid} 1"),
            // When the host runs out of memory, the kernel picks a job first, then a session, and the daemon last.
            oom_score_adj: if plan.features.session { "500" } else { "1000" }.to_owned(),
            also_unshare: namespace_flags(&shared.host, CloneFlags::CLONE_NEWCGROUP).bits(),
        },
        streams: Streams {
            stdin: Fd::new(stdin_writer),
            stdout: Fd::new(stdout_reader),
            stderr: Fd::new(stderr_reader),
            proxy_listener,
            oom_score_adj: None,
        },
        command: command_writer.into(),
    })
}

/// All that a template's fork needs to confine itself. `fork_library/request.rs` reads it.
#[derive(Serialize)]
struct ForkRequest<'a> {
    /// The number of instructions in the seccomp filter, which comes through the command's pipe, ahead of the command.
    filter_length: usize,
    init: Fd,
    pid_namespace: Fd,
    namespaces: Vec<Fd>,
    #[serde(flatten)]
    cgroup: &'a CgroupEntry,
    #[serde(flatten)]
    equipment: Equipment,
}

/// Asks the template for a fork. Gives the names and inodes of the namespaces that the fork should enter.
fn request_fork(
    shared: &Shared,
    plan: &CellPlan,
    template: &Fd,
    init: Channel,
    equipment: Equipment,
    command: &mut File,
) -> Result<Vec<(String, u64)>> {
    let mut inodes = Vec::new();
    let mut open_namespace = |name: &str| -> Result<Fd> {
        let namespace = File::open(format!("/proc/self/ns/{name}"))?;
        inodes.push((name.to_owned(), nix::sys::stat::fstat(&namespace)?.st_ino));
        Ok(Fd::new(namespace))
    };
    let pid_namespace = open_namespace("pid")?;
    let mut namespaces = vec![open_namespace("mnt")?];
    for (layer, name) in [(Layer::Net, "net"), (Layer::Ipc, "ipc"), (Layer::Uts, "uts")] {
        if shared.host.has(layer) {
            namespaces.push(open_namespace(name)?);
        }
    }
    let filter = shared.filter(plan)?.unwrap_or_default();
    command.write_all(&filter.iter().flat_map(|step| step.to_ne_bytes()).collect::<Vec<_>>())?;
    let (filter_length, init, cgroup) = (filter.len(), Fd::new(init), &plan.cgroup);
    let request = ForkRequest { filter_length, init, pid_namespace, namespaces, cgroup, equipment };
    template.clone().into_owned::<Channel>()?.send(&request).context("the template died")?;
    Ok(inodes)
}

/// Gives the seccomp listener, if there is one.
fn await_confinement(plan: &CellPlan, launcher: &Channel) -> Result<Option<Fd>> {
    let listener = match launcher.receive().context("the launcher died")? {
        LauncherEvent::Confined { seccomp_listener } => seccomp_listener,
        LauncherEvent::Failed(error) => bail!(error),
    };
    // Not before the listener has arrived: the kernel counts a user's descriptors in flight against the sender's
    // RLIMIT_NOFILE, which this lowers.
    confine::set_rlimits(MAIN)?;
    match plan.main {
        MainProcess::Launcher => {}
        MainProcess::Runtime(_) => launcher.send(&())?,
        // The channel closes once the fork is this process's child, and has closed its other descriptors.
        MainProcess::Fork(_) => {
            ensure!(launcher.receive::<LauncherEvent>().is_err(), "the template's fork failed")
        }
    }
    Ok(listener)
}

/// PID 1 handles the caller's paths and the job's files, so it is confined too.
fn confine_self(shared: &Shared, storage: Option<&OwnedFd>) -> Result<()> {
    let own = &shared.catalog.init;
    confine::drop_capabilities()?;
    if let Some(abi) = shared.host.landlock_abi {
        let mut paths = own.paths.clone();
        if let Some(folder) = storage {
            let rule =
                |access| PathRule { path: format!("/proc/self/fd/{}", folder.as_raw_fd()).into(), access };
            paths.extend([PathAccess::Write, PathAccess::MakeWhiteout].map(rule));
        }
        confine::restrict_self(abi, &paths, Scope::AnyDomain)?;
    }
    if shared.host.has(Layer::Seccomp) {
        seccomp::load(&own.filter)?;
    }
    Ok(())
}
