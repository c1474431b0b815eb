//! The factory's own life: it enters the realm, then clones on request, each time from the image that is asked for.

use super::messages::{FactoryRequest, TemplateEvent, TemplatePlan};
use super::template;
use crate::cell::build::{self, Serve};
use crate::cell::messages::InitEvent;
use crate::cell::plan::{CellPlan, MainProcess, Shared};
use crate::failure::failure_of;
use crate::sys::process::{Fork, reset_signals};
use anyhow::{Context, Result, bail};
use nix::sched::{CloneFlags, setns};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use wire::Fd;
use wire::channel::{BadMessage, Channel, unpack};

/// Serves the supervisor, whose channel is stdin, until that closes.
pub fn main(serve: Serve) -> Result<()> {
    let supervisor = Channel::from_stdin()?;
    let shared = set_up(&supervisor)?;
    loop {
        match supervisor.receive() {
            Ok(FactoryRequest::Cell { plan, channel }) => {
                clone_cell(&shared, plan, &channel.into_owned()?, serve)
            }
            Ok(FactoryRequest::Template { plan, channel }) => {
                clone_template(&shared, plan, &channel.into_owned()?)
            }
            Ok(FactoryRequest::SetUp { .. }) => bail!("the factory is set up already"),
            // The message's channel has been closed, which the supervisor takes for that cell's failure.
            Err(error) if BadMessage::of(&error).is_some() => {}
            Err(_) => return Ok(()),
        }
    }
}

fn set_up(supervisor: &Channel) -> Result<Shared> {
    let FactoryRequest::SetUp { catalog, images, host, realm } =
        supervisor.receive().context("only a supervisor can start a factory")?
    else {
        bail!("the factory has not been set up");
    };
    nix::sys::prctl::set_name(c"cordon-factory")?;
    // For its clones. The kernel shields a PID 1 only from signals that it does not handle.
    reset_signals()?;
    let shared = Shared { catalog: unpack(&catalog)?, images, host };
    realm.enter()?;
    enter_image(&shared, shared.images.keys().next().context("there is no root folder")?)?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    dup2_stderr(&null)?;
    Ok(shared)
}

fn enter_image(shared: &Shared, root: &str) -> Result<()> {
    let image = shared.images.get(root).context("the environment has gone")?;
    setns(image, CloneFlags::CLONE_NEWNS).context("cannot enter the root folder")
}

/// Both kinds of clone are children of the supervisor. They die with it, and outlast this factory.
fn clone_cell(shared: &Shared, plan: CellPlan, channel: &Channel, serve: Serve) {
    let mut keep = descriptors(plan.cgroup.fds().chain(&plan.disk_helper), channel);
    if let MainProcess::Fork(template) = &plan.main {
        keep.push(template.as_fd().as_raw_fd());
    }
    let fork = Fork { new_pid_namespace: true, sibling: true, keep, ..Fork::default() };
    let entered = enter_image(shared, &plan.root);
    let cloned = entered.and_then(|()| Ok(fork.run(move || build::run(shared, plan, channel, serve))?));
    if let Err(error) = cloned.context("cannot clone the cell") {
        let _ = channel.try_send(&InitEvent::Failed(failure_of(error)));
    }
}

fn clone_template(shared: &Shared, plan: TemplatePlan, channel: &Channel) {
    let cgroup = plan.cgroup.folder.as_ref().map(|folder| folder.as_fd().as_raw_fd());
    let fork =
        Fork { sibling: true, cgroup, keep: descriptors(plan.cgroup.fds(), channel), ..Fork::default() };
    let entered = enter_image(shared, &plan.spec.root);
    if let Err(error) = entered.and_then(|()| Ok(fork.run(|| template::run(shared, &plan, channel))?)) {
        let _ = channel.try_send(&TemplateEvent::Failed(format!("cannot clone the template: {error}")));
    }
}

fn descriptors<'a>(fds: impl Iterator<Item = &'a Fd>, channel: &'a Channel) -> Vec<RawFd> {
    fds.map(AsFd::as_fd).chain([channel.as_fd()]).map(|fd| fd.as_raw_fd()).collect()
}
