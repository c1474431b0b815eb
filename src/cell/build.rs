//! Builds a cell, up to the point where it waits for a job. No text from a caller exists here.

use super::cgroup::Cgroup;
use super::confine::{self, Border};
use super::helper::borrowed;
use super::host::Host;
use super::init::Init;
use super::launcher::{self, Progress};
use super::plan::{Launch, Plan};
use super::{HOSTNAME, Report, SchedStat, WORK_FOLDER, image};
use crate::config::Layer;
use crate::sys::channel::Channel;
use crate::sys::process::{Fork, pidfd_open, release_inherited, reset_signals};
use crate::sys::{landlock, net, seccomp};
use anyhow::{Context, Result, bail};
use nix::fcntl::OFlag;
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{Pid, dup2_stderr, dup2_stdin, dup2_stdout, getpid, pipe2, sethostname, setsid};
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// The job's first process. A template's fork is the third in the cell, so every launcher is.
const MAIN: Pid = Pid::from_raw(3);

/// How the launcher gets into the cell, and its cgroup.
struct Entrance<'a> {
    birthplace: Option<OwnedFd>,
    doors: Vec<OwnedFd>,
    template: Option<&'a Channel>,
}

impl Entrance<'_> {
    fn fds(&self) -> Vec<BorrowedFd<'_>> {
        self.birthplace
            .iter()
            .chain(&self.doors)
            .map(AsFd::as_fd)
            .chain(self.template.map(AsFd::as_fd))
            .collect()
    }
}

/// Forks the builder. The cell's PID 1 reports on `theirs`.
pub fn start(
    plan: &Plan,
    image: BorrowedFd,
    cgroup: &Cgroup,
    template: Option<&Channel>,
    theirs: Channel,
) -> Result<()> {
    let birthplace = if template.is_none() { cgroup.birthplace()? } else { None };
    let entrance =
        Entrance { doors: if birthplace.is_none() { cgroup.doors()? } else { vec![] }, birthplace, template };
    let keep = [entrance.fds(), vec![theirs.as_fd(), plan.host.realm.as_fd(), image]].concat();
    Fork { keep, ..Fork::default() }
        .run(|| reporting(&theirs, builder(plan, image, &entrance, &theirs)))
        .context("cannot fork")?;
    Ok(())
}

fn reporting(supervisor: &Channel, outcome: Result<()>) -> i32 {
    let Err(error) = outcome else { return 0 };
    // If this fails too, the supervisor sees the channel close.
    let _ = supervisor.send(&Report::Failed(error.into()), &[]);
    1
}

/// Enters the realm, then new mount, net, ipc and uts namespaces.
pub(super) fn enter_copy_of_image(host: &Host, image: BorrowedFd) -> Result<()> {
    host.realm.enter()?;
    setns(image, CloneFlags::CLONE_NEWNS).context("cannot enter the root folder")?;
    let wanted = CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWIPC | CloneFlags::CLONE_NEWUTS;
    unshare(CloneFlags::CLONE_NEWNS | host.namespaces(wanted)).context("cannot create the namespaces")?;
    if host.has(Layer::Uts) {
        sethostname(HOSTNAME).context("cannot set the host name")?;
    }
    Ok(())
}

fn builder(plan: &Plan, image: BorrowedFd, entrance: &Entrance, supervisor: &Channel) -> Result<()> {
    enter_copy_of_image(plan.host, image)?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null))?;
    // A sibling, so that the supervisor is its parent.
    let keep = [entrance.fds(), vec![supervisor.as_fd()]].concat();
    Fork { new_pid_namespace: true, sibling: true, keep, ..Fork::default() }
        .run(|| reporting(supervisor, pid_1(plan, entrance, supervisor).and_then(Init::serve)))
        .context("cannot create the pid namespace")?;
    Ok(())
}

fn pid_1<'a>(plan: &Plan, entrance: &Entrance, supervisor: &'a Channel) -> Result<Init<'a>> {
    prctl::set_name(c"cordon-cell")?;
    setsid()?; // so /dev/tty is never the operator's terminal
    reset_signals()?; // the kernel shields PID 1 only from signals that it does not handle
    supervisor.send(&Report::Born, &[pidfd_open(getpid())?.as_fd()])?;
    // The launcher's end is the second, and so never descriptor 3.
    let (launcher, theirs) = Channel::pair()?;
    if entrance.template.is_none() {
        // Before the change of user: on v2, only the daemon's user may put a child in the cgroup.
        fork_launcher(plan, entrance, &theirs)?;
    }
    plan.identity.assume()?;
    // After it, which resets both. Should the supervisor be dead already, the next message fails.
    prctl::set_dumpable(false)?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;

    furnish(plan)?;
    let Equipment { kit, streams, mut command } = equipment(plan)?;
    let namespaces = match entrance.template {
        Some(template) => equip_fork(plan, entrance, template, &theirs, &kit, &mut command)?,
        None => {
            launcher::unless_dead(launcher.send(&(), &borrowed(&kit)))
                .context("cannot equip the launcher")?;
            vec![]
        }
    };
    drop((theirs, kit));
    let work = File::open(WORK_FOLDER)?.into();
    release_inherited(&entrance.fds())?;

    let mut fds = streams;
    fds.extend(await_confinement(plan, &launcher)?);
    // Once PID 1 has a Landlock domain of its own, /proc hides the job's processes from it.
    let main_schedstat = SchedStat::open(MAIN.as_raw() as u32);
    confine_self(plan)?;
    supervisor.send(&Report::Ready { namespaces }, &borrowed(&fds))?;
    Ok(Init {
        supervisor,
        launcher,
        main: MAIN,
        main_schedstat,
        command: Some(command),
        work,
        disk_mb: plan.spec.limits.disk_mb,
        session: plan.spec.features.session,
    })
}

fn fork_launcher(plan: &Plan, entrance: &Entrance, init: &Channel) -> Result<()> {
    let keep = [borrowed(&entrance.doors), vec![init.as_fd()]].concat();
    let cgroup = entrance.birthplace.as_ref().map(AsFd::as_fd);
    Fork { cgroup, pid: Some(MAIN.as_raw()), keep, ..Fork::default() }
        .run(|| launcher::run(plan, &entrance.doors, init))
        .context("cannot fork the launcher")?;
    Ok(())
}

fn furnish(plan: &Plan) -> Result<()> {
    image::mount_scratch(plan.root, plan.spec.limits.disk_mb)?;
    image::mount_kernel_folders()?;
    if plan.host.has(Layer::Net) {
        net::loopback_up().context("cannot bring up loopback")?;
    }
    Ok(())
}

struct Equipment {
    /// For the launcher: stdin, stdout, stderr, the command's pipe, then the ruleset if there is one.
    kit: Vec<OwnedFd>,
    /// For the gateway: their far ends, then the proxy's socket if there is one.
    streams: Vec<OwnedFd>,
    command: File,
}

fn equipment(plan: &Plan) -> Result<Equipment> {
    // Made under the job's user, so that it can open them again as /dev/stdin and /dev/stdout.
    let pipe = || pipe2(OFlag::O_CLOEXEC).context("cannot create a pipe");
    let stdin = match plan.spec.features.session {
        true => std::os::unix::net::UnixStream::pair().map(|(theirs, ours)| (theirs.into(), ours.into()))?,
        false => pipe()?,
    };
    let (stdout, stderr, command) = (pipe()?, pipe()?, pipe()?);
    let mut streams = vec![stdin.1, stdout.0, stderr.0];
    if plan.spec.features.proxy {
        anyhow::ensure!(plan.host.has(Layer::Net), "a proxy needs a net namespace");
        streams.push(
            std::net::TcpListener::bind(super::PROXY_ADDRESS).context("cannot listen for the proxy")?.into(),
        );
    }
    let mut kit = vec![stdin.0, stdout.1, stderr.1, command.0];
    if let Some(abi) = plan.host.landlock_abi {
        let paths = &plan.spec.confinement.policy.paths;
        kit.push(confine::ruleset(abi, paths, &plan.root.runtime_paths, Border::Closed)?);
    }
    Ok(Equipment { kit, streams, command: command.1.into() })
}

/// Asks the template for a fork, with all that it needs to confine itself. Gives the namespaces' inodes.
fn equip_fork(
    plan: &Plan,
    entrance: &Entrance,
    template: &Channel,
    init: &Channel,
    kit: &[OwnedFd],
    command: &mut File,
) -> Result<Vec<(String, u64)>> {
    let optional = [(Layer::Net, "net"), (Layer::Ipc, "ipc"), (Layer::Uts, "uts")];
    let names = ["pid", "mnt"]
        .into_iter()
        .chain(optional.into_iter().filter(|(layer, _)| plan.host.has(*layer)).map(|(_, name)| name));
    let (mut namespaces, mut inodes) = (Vec::<OwnedFd>::new(), Vec::new());
    for name in names {
        let namespace = File::open(format!("/proc/self/ns/{name}"))?;
        inodes.push((name.to_owned(), nix::sys::stat::fstat(&namespace)?.st_ino));
        namespaces.push(namespace.into());
    }
    let filter = if plan.host.has(Layer::Seccomp) { &plan.spec.confinement.filter_bytes[..] } else { &[] };
    command.write_all(filter)?;
    let numbers = [
        plan.identity.uid.as_raw() as usize,
        plan.identity.gid.as_raw() as usize,
        plan.host.namespaces(CloneFlags::CLONE_NEWCGROUP).bits() as usize,
        filter.len(),
        namespaces.len() - 1,
        entrance.doors.len(),
    ];
    let fds = [vec![init.as_fd()], borrowed(&namespaces), borrowed(&entrance.doors), borrowed(kit)].concat();
    template.send(&numbers, &fds).context("the template died")?;
    Ok(inodes)
}

/// Gives the seccomp listener if there is one, then a pidfd if the launcher is a template's fork.
fn await_confinement(plan: &Plan, launcher: &Channel) -> Result<Vec<OwnedFd>> {
    let mut fds = match launcher.receive().context("the launcher died")? {
        (Progress::Confined, listener) => listener,
        (Progress::Failed(error), _) => bail!(error),
    };
    // Only now: descriptors in flight are counted for each user, against the sender's limit.
    confine::set_rlimits(MAIN)?;
    match plan.spec.launch {
        Launch::OnDemand => {}
        Launch::Ahead(_) => launcher.send(&(), &[])?,
        Launch::Fork => {
            // It closes once the fork is this process's child, and has closed its other descriptors.
            anyhow::ensure!(launcher.receive::<Progress>().is_err(), "the template's fork failed");
            fds.push(pidfd_open(MAIN)?);
        }
    }
    Ok(fds)
}

/// PID 1 handles the caller's paths and the job's files, so it is confined too.
fn confine_self(plan: &Plan) -> Result<()> {
    confine::drop_capabilities()?;
    if let Some(abi) = plan.host.landlock_abi {
        let ruleset = confine::ruleset(abi, &plan.init.policy.paths, &[], Border::Open)?;
        landlock::restrict_self(ruleset).context("cannot enforce the Landlock ruleset")?;
    }
    if plan.host.has(Layer::Seccomp) {
        seccomp::load(&plan.init.filter).context("cannot load the seccomp filter")?;
    }
    Ok(())
}
