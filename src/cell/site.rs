//! Where cells are built, and the supervisor's handle on each.

use super::cgroup::Cgroup;
use super::host::{Host, with_namespace_remedy};
use super::plan::{Confinement, Plan, Spec};
use super::realm::{Lease, gateway_id};
use super::root::RootPlan;
use super::{Template, TemplateCommand, build, image, inspect};
use crate::config::Layer;
use crate::job::{Limits, host_cores};
use crate::policy::{filter::Refusal, internal};
use crate::runtime::Runtimes;
use crate::sys::channel::Channel;
use anyhow::{Context, Result, ensure};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;

pub struct Site {
    pub host: Rc<Host>,
    root: RootPlan,
    image: OwnedFd,
    init: Confinement,
    /// The namespaces that a job replaces with its own, and how many filters it then has.
    outside: Vec<(&'static str, u64)>,
    filters: u32,
}

/// Drop it once its PID 1 has died.
pub struct Cell {
    /// To PID 1, which ends the cell when this closes.
    pub channel: Channel,
    pub cgroup: Cgroup,
    pub spec: Spec,
    lease: Lease,
}

impl Site {
    pub fn new(host: Rc<Host>, runtimes: &Runtimes) -> Result<Self> {
        let root = RootPlan::new(runtimes)?;
        let image = image::build(&host.realm, &root).map_err(with_namespace_remedy)?;
        let mut outside = vec![("user", nix::sys::stat::fstat(&host.realm)?.st_ino)];
        if host.has(Layer::Cgroupns) {
            outside.push(("cgroup", nix::sys::stat::stat("/proc/self/ns/cgroup")?.st_ino));
        }
        let filters = inspect::own_filters() + u32::from(host.has(Layer::Seccomp));
        Ok(Self {
            host,
            root,
            image,
            outside,
            filters,
            init: Confinement::new(internal::init()?, Refusal::Direct)?,
        })
    }

    /// Starts building a cell and returns at once. Its channel reports how that goes. Have `channels` watched
    /// first: after the fork, an error would drop the cgroup and the id of processes that still live.
    pub fn build(
        &self,
        number: u64,
        spec: Spec,
        template: Option<&Channel>,
        channels: (Channel, Channel),
    ) -> Result<Cell> {
        let lease = self.host.realm.lease()?;
        let mut cgroup = self.host.cgroups.create(&format!("cell-{number}"))?;
        cgroup.limit(&spec.limits)?;
        let plan = Plan {
            host: &self.host,
            root: &self.root,
            init: &self.init,
            spec: &spec,
            identity: lease.identity,
        };
        build::start(&plan, self.image.as_fd(), &cgroup, template, channels.1)?;
        Ok(Cell { channel: channels.0, cgroup, spec, lease })
    }

    pub fn start_template(
        &self,
        number: u64,
        command: &TemplateCommand,
        channels: (Channel, Channel),
    ) -> Result<Template> {
        let mut cgroup = self.host.cgroups.create(&format!("template-{number}"))?;
        cgroup.limit(&Limits {
            memory_mb: 2048,
            processes: 1024,
            cpu_percent: 100 * host_cores(),
            ..Limits::DEFAULT
        })?;
        Template::start(&self.host, &self.root, self.image.as_fd(), cgroup, command, channels)
    }

    /// Fails if jobs could read one of these files of the host.
    pub fn check_hidden<'a>(&self, secrets: impl Iterator<Item = &'a Path>) -> Result<()> {
        for path in secrets.flat_map(Path::canonicalize).filter(|path| self.root.shows(path)) {
            // Without spare ids, jobs have the daemon's own user.
            ensure!(
                gateway_id().is_some() && path.metadata()?.mode() & 0o004 == 0,
                "jobs could read the secret in {}, since cells see that folder; move it",
                path.display()
            );
        }
        Ok(())
    }

    /// Checks that a template's fork is as confined as a launcher would be.
    pub fn check_fork(&self, cell: &Cell, pidfd: &OwnedFd, inside: &[(String, u64)]) -> Result<()> {
        let (identity, cgroup) = (cell.lease.identity, cell.cgroup.name_and_count());
        let expected =
            inspect::Expected { identity, inside, outside: &self.outside, filters: self.filters, cgroup };
        inspect::fork(pidfd, &expected).context("a template's fork is not fit for a job")
    }
}
