//! A built cell's PID 1. It has the job's uid and no capabilities, and stays outside the job's cgroup, user
//! namespace and Landlock domain, so the job can neither starve it nor look into it.

use super::archive::{self, Extent};
use super::collect::{self, Baseline};
use super::launcher::{Progress, unless_dead};
use super::workspace::{self, DiskUsage, FileOperation};
use super::{Ending, Exit, Order, Report, SchedStat, now};
use crate::job::{MAX_FILES, WorkPath};
use crate::sys::channel::{Channel, exactly};
use crate::sys::process::reap;
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::sys::stat::{Mode, fchmod, fstat};
use nix::unistd::Pid;
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};

pub struct Init<'a> {
    pub supervisor: &'a Channel,
    pub launcher: Channel,
    /// The launcher, and then the job's main process.
    pub main: Pid,
    pub main_schedstat: Option<File>,
    /// The launcher reads its command from the other end.
    pub command: Option<File>,
    pub work: OwnedFd,
    pub disk_mb: u64,
    pub session: bool,
}

enum Wake {
    Order(Order, Vec<OwnedFd>),
    MainEnded(Exit),
}

impl Init<'_> {
    pub fn serve(mut self) -> Result<()> {
        let mut watch = Watch::new(self.supervisor, self.main, self.main_schedstat.take())?;
        let [input, output] = match watch.next()? {
            Wake::Order(Order::Start, fds) => exactly(fds)?.map(File::from),
            Wake::Order(..) => return Ok(()),
            Wake::MainEnded(exit) => {
                launch_failure(&self.launcher)?;
                bail!("the launcher ended before it got a job: {exit:?}")
            }
        };
        let main_before = watch.sample_main();
        let mut entries = archive::index(&input, MAX_FILES + 2)?.into_iter();
        let (_, command) = entries.next().context("the job has no command")?;
        let extents: std::collections::HashMap<_, _> = entries.collect();
        for (path, content) in &extents {
            save(&self.work, path, *content, &input).context("cannot save the job's files")?;
        }
        if let Some(mut pipe) = self.command.take() {
            // Once the pipe closes, the launcher would run a part of the command.
            unless_dead(pipe.write_all(&command.read(&input)?))
                .inspect_err(|_| _ = kill_all())
                .context("cannot hand over the command")?;
        }
        let mut baseline = if self.session {
            // A session lasts, so the archive is not kept in memory beside the files.
            drop(input);
            Baseline::Seen(Default::default())
        } else {
            Baseline::Given { archive: input, extents }
        };

        let mut stop_sent = false;
        let exit = loop {
            match watch.next()? {
                Wake::MainEnded(exit) => break exit,
                Wake::Order(Order::Start | Order::Stop, _) => stop_sent = kill_all()?,
                Wake::Order(order, fds) => self.obey(order, fds, &mut baseline)?,
            }
        };
        let at = now();
        let main_thread = watch.main_stat.since(main_before);
        let disk = DiskUsage::of(&self.work)?;
        while kill_all()? && reap(true).is_ok() {}
        launch_failure(&self.launcher)?;

        if self.session {
            // All of them, for the interpreter that takes its place.
            baseline = Baseline::Seen(Default::default());
        }
        let files_truncated = !collect::changed_files(&self.work, &mut baseline, &output, self.disk_mb)?;
        let stopped = stop_sent && exit == Exit::Signal(libc::SIGKILL);
        let ending = Ending { exit, stopped, at, files_truncated, disk, main_thread };
        Ok(self.supervisor.send(&Report::Ended(ending), &[])?)
    }

    fn obey(&self, order: Order, fds: Vec<OwnedFd>, baseline: &mut Baseline) -> Result<()> {
        let signal = match order {
            Order::Collect => {
                let [output] = exactly(fds)?;
                let (at, disk) = (now(), DiskUsage::of(&self.work)?);
                let complete = collect::changed_files(&self.work, baseline, &output.into(), self.disk_mb)
                    .unwrap_or(false);
                return Ok(self.supervisor.send(&Report::Collected { complete, at, disk }, &[])?);
            }
            Order::File(operation) => {
                let [path] = exactly(fds)?;
                return self.serve_file(
                    operation,
                    &serde_json::from_reader(std::io::BufReader::new(File::from(path)))?,
                    baseline,
                );
            }
            Order::Interrupt => Signal::SIGINT,
            Order::Freeze => Signal::SIGSTOP,
            _ => Signal::SIGCONT,
        };
        // It fails only if they have all just died.
        let _ = kill(Pid::from_raw(-1), signal);
        Ok(())
    }

    fn serve_file(&self, operation: FileOperation, path: &WorkPath, baseline: &mut Baseline) -> Result<()> {
        let outcome = workspace::perform(&self.work, operation, path, self.disk_mb);
        // What the caller has just sent is no change for the next run to report.
        if let (FileOperation::FinishUpload, Ok(_), Baseline::Seen(known)) = (operation, &outcome, baseline)
            && let Ok(Some(file)) = workspace::perform(&self.work, FileOperation::Read, path, self.disk_mb)
        {
            let stamp = collect::stamp(&fstat(file)?);
            known.insert(collect::key(path.as_str().as_bytes()), stamp);
            collect::outlast([&stamp]);
        }
        let file: Vec<_> = outcome.iter().flatten().map(AsFd::as_fd).collect();
        let errno = outcome.as_ref().err().map(|error| *error as i32);
        Ok(self.supervisor.send(&Report::File { errno, disk: DiskUsage::of(&self.work)? }, &file)?)
    }
}

/// The launcher's channel closes on exec, so no job can write to it.
fn launch_failure(launcher: &Channel) -> Result<()> {
    match launcher.try_receive() {
        Ok((Progress::Failed(error), _)) => bail!(error),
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

/// Reaps every child, orphans included, while it waits for an order or the main process's end.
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
                    return Ok(Wake::MainEnded(match libc::WIFEXITED(status) {
                        true => Exit::Code(libc::WEXITSTATUS(status)),
                        false => Exit::Signal(libc::WTERMSIG(status)),
                    }));
                }
            }
            let mut waiting =
                [self.supervisor.as_fd(), self.children.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            poll(&mut waiting, PollTimeout::NONE)?;
            if waiting[0].any() == Some(true) {
                let (order, fds) = self.supervisor.receive()?;
                return Ok(Wake::Order(order, fds));
            }
            self.children.read_signal()?;
        }
    }
}
