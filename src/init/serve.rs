//! A built cell's PID 1. It has the job's uid and no capabilities, and stays outside the job's cgroup, user
//! namespace and Landlock domain, so the job can neither starve it nor look into it.

use super::collect::{self, Baseline};
use super::files::StartOptions;
use super::session::Session;
use super::size_folder::SizeFolder;
use super::workspace::{self, disk_usage};
use crate::archive::{self, Extent};
use crate::job::{MAX_FILES, ReturnFiles, WorkPath};
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::Pid;
use privileged::cell::build::ConfinedInit;
use privileged::cell::launcher::{LauncherEvent, unless_dead};
use privileged::cell::messages::{Ending, InitEvent, InitRequest};
use privileged::sys::process::reap;
use privileged::sys::schedstat::SchedStat;
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use wire::channel::Channel;
use wire::{Exit, now};

/// Beside a job's files, its archive holds its command, options, stdin and code, and a checker's three arguments.
const OTHER_ENTRIES: usize = 7;
const CANNOT_SHOW_SIZE: &str = "cannot write the files of the job's size";

enum Wake {
    Request(InitRequest),
    MainEnded(Exit),
}

/// What the cell holds.
enum Work {
    Job { given: Baseline, returned: ReturnFiles, most_returned_mb: u64 },
    Session(Session),
}

pub fn serve(mut init: ConfinedInit) -> Result<()> {
    let mut watch = Watch::new(init.supervisor, init.main, init.main_schedstat.take())?;
    let size_folder = SizeFolder::prepare(&init.size_folder).context(CANNOT_SHOW_SIZE)?;
    let mut killed_at_once = None;
    let request = match watch.next()? {
        Wake::Request(request) => request,
        Wake::MainEnded(exit) => {
            killed_at_once = Some(exit);
            start_of_killed_job(&init, exit)?
        }
    };
    let InitRequest::Start { input, output } = request else { return Ok(()) };
    let output: File = output.into_owned()?;
    let main_before = watch.sample_main();
    let mut work = start_job(&mut init, &size_folder, input.into_owned()?)?;
    let exit = match killed_at_once {
        Some(exit) => exit,
        None => loop {
            match watch.next()? {
                Wake::MainEnded(exit) => break exit,
                Wake::Request(request) => obey(&init, request, &mut work)?,
            }
        },
    };
    let at = now();
    let main_thread = watch.main_stat.since(main_before);
    let disk = disk_usage(&init.work)?;
    if kill_all()? {
        init.supervisor.send(&InitEvent::Killed)?;
        while kill_all()? && reap(true).is_ok() {}
    }
    check_launcher(&init.launcher)?;

    let files_truncated = !match work {
        Work::Job { returned: ReturnFiles::None, .. } => true,
        Work::Job { mut given, returned, most_returned_mb } => {
            collect::changed_files(&init.work, &mut given, &output, init.disk_mb, returned, most_returned_mb)?
        }
        Work::Session(session) => session.save_last(&output),
    };
    Ok(init.supervisor.send(&InitEvent::Ended(Ending { exit, at, files_truncated, disk, main_thread }))?)
}

/// The supervisor kills a stopped job's main process itself, and may do so before PID 1 has read the job's start.
/// Any other death of a launcher that has no job is a fault.
fn start_of_killed_job(init: &ConfinedInit, exit: Exit) -> Result<InitRequest> {
    check_launcher(&init.launcher)?;
    match (init.supervisor.try_receive(), init.supervisor.try_receive()) {
        (Ok(start), Ok(InitRequest::Kill)) => Ok(start),
        _ => bail!("the launcher ended before it got a job: {exit:?}"),
    }
}

/// Saves the job's files, and gives the launcher its command.
fn start_job(init: &mut ConfinedInit, size_folder: &SizeFolder, input: File) -> Result<Work> {
    let mut entries = archive::index(&input, MAX_FILES + OTHER_ENTRIES)?.into_iter();
    let mut next_part = || anyhow::Ok(entries.next().context("the job has no command")?.1.read(&input)?);
    let command = next_part()?;
    let StartOptions { returned, saves_session, has_agent, size, returns_whole_disk } =
        serde_json::from_slice(&next_part()?)?;
    size_folder.show(&init.size_folder, size).context(CANNOT_SHOW_SIZE)?;
    if let Some(mut file) = init.stdin_file.take() {
        file.write_all(&next_part()?).context("cannot save the job's stdin")?;
    }
    let agent = if has_agent { Some(init.main) } else { None };
    let session = init
        .storage
        .take()
        .map(|storage| Session::new(storage, &init.work, init.disk_mb, agent, saves_session));
    let session = session.transpose().context("cannot open the session's folders")?;
    let extents: std::collections::HashMap<_, _> = entries.collect();
    for (path, content) in &extents {
        save(&init.work, path, *content, &input).context("cannot save the job's files")?;
    }
    if let Some(mut pipe) = init.command.take()
        && let Err(error) = unless_dead(pipe.write_all(&command))
    {
        // Once the pipe closes, the launcher would run a part of the command.
        let _ = kill_all();
        return Err(error).context("cannot hand over the command");
    }
    Ok(match session {
        // A session lasts, so its archive is not kept in memory beside the files.
        Some(session) => Work::Session(session),
        None => Work::Job {
            given: Baseline::Given { archive: input, extents },
            returned,
            most_returned_mb: if returns_whole_disk { init.disk_mb } else { collect::MAX_RETURNED_MB },
        },
    })
}

fn obey(init: &ConfinedInit, request: InitRequest, work: &mut Work) -> Result<()> {
    match (request, work) {
        (InitRequest::Kill, _) => {
            kill_all()?;
            init.supervisor.send(&InitEvent::Killed)?;
        }
        (InitRequest::Interrupt, Work::Session(session)) => session.interrupt_run(),
        (InitRequest::KillRun, Work::Session(session)) => session.kill_run(),
        (InitRequest::Freeze, Work::Session(session)) => session.set_frozen(true),
        (InitRequest::Thaw, Work::Session(session)) => session.set_frozen(false),
        (InitRequest::File(channel), Work::Session(session)) => session.answer(channel.into_owned()?)?,
        _ => bail!("the supervisor asked out of turn"),
    }
    Ok(())
}

/// Fails if the launcher said that it could not start the job. Its channel closes on exec, so no job can say so.
fn check_launcher(launcher: &Channel) -> Result<()> {
    match launcher.try_receive() {
        Ok(LauncherEvent::Failed(error)) => bail!(error),
        _ => Ok(()),
    }
}

/// Whether any process was left, reaped or not.
fn kill_all() -> Result<bool> {
    match kill(Pid::from_raw(-1), Signal::SIGKILL) {
        Ok(()) => Ok(true),
        Err(Errno::ESRCH) => Ok(false),
        Err(error) => Err(error).context("cannot end the job's processes"),
    }
}

fn save(work: &OwnedFd, path: &[u8], content: Extent, archive: &File) -> Result<()> {
    let path = WorkPath::new(std::str::from_utf8(path)?).map_err(anyhow::Error::msg)?;
    workspace::make_folders(work, &path)?;
    let file = workspace::create(work, path.as_str())?;
    if content.executable {
        fchmod(&file, Mode::from_bits_truncate(0o755))?;
    }
    Ok(content.copy(archive, &file.into())?)
}

/// Reaps every child, orphans included, while it waits for a request or the main process's end.
struct Watch<'a> {
    supervisor: &'a Channel,
    children: SignalFd,
    main: Pid,
    main_schedstat: Option<File>,
    /// The latest reading of that file.
    main_stat: SchedStat,
}

impl<'a> Watch<'a> {
    fn new(supervisor: &'a Channel, main: Pid, main_schedstat: Option<File>) -> Result<Self> {
        let signals = Signal::SIGCHLD.into();
        nix::sys::signal::SigSet::thread_set_mask(&signals)?;
        let children = SignalFd::new(&signals)?;
        Ok(Self { supervisor, children, main, main_schedstat, main_stat: SchedStat::default() })
    }

    fn sample_main(&mut self) -> SchedStat {
        if let Some(stat) = self.main_schedstat.as_ref().and_then(SchedStat::read) {
            self.main_stat = stat;
        }
        self.main_stat
    }

    fn next(&mut self) -> Result<Wake> {
        loop {
            // Reaping a process takes its statistics away, so read them first.
            self.sample_main();
            while let Some((pid, status)) = reap(false)? {
                if pid == self.main {
                    return Ok(Wake::MainEnded(crate::agent::exit_of(status)));
                }
            }
            let mut waiting =
                [self.supervisor.as_fd(), self.children.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            poll(&mut waiting, PollTimeout::NONE)?;
            if waiting[0].any() == Some(true) {
                return Ok(Wake::Request(self.supervisor.receive()?));
            }
            self.children.read_signal()?;
        }
    }
}
