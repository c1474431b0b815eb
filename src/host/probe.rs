//! Tries each layer of the sandbox on this host.

use super::child::in_child;
use super::remedies::{self, no_namespaces};
use super::{cgroups, realm};
use crate::config::Waiver;
use crate::job::{host_cores, name_of};
use anyhow::{Context, Result, bail};
use nix::sched::{CloneFlags, unshare};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::{Pid, sethostname};
use privileged::host::cgroup::Branch;
use privileged::host::{HostSetup, OPTIONAL_NAMESPACES, Realm};
use privileged::sys::{self, process::Fork};
use std::os::fd::{AsFd, AsRawFd};
use wire::{HostInfo, Layer};

/// With the templates, this fits the realm's block of ids.
const MAX_CELLS: u64 = 1900;
/// The gateway has the same limit on descriptors, keeps a quarter of it for cells, and needs five for each.
const DESCRIPTORS_PER_CELL: u64 = 20;

#[derive(Clone)]
pub struct MissingLayer {
    pub layer: Layer,
    pub cause: String,
    pub remedy: String,
}

pub struct PreparedHost {
    pub setup: HostSetup,
    pub missing: Vec<MissingLayer>,
    cleanup: RemoveOnDrop,
}

/// Removes the cgroup branch, unless a supervisor has taken it over.
struct RemoveOnDrop(Option<Branch>);

impl Drop for RemoveOnDrop {
    fn drop(&mut self) {
        if let Some(branch) = &self.0 {
            branch.remove();
        }
    }
}

impl PreparedHost {
    /// Fails only where no cell at all can be built. The cgroup branch is named after `owner`.
    pub fn new(owner: Pid) -> Result<Self> {
        let (cgroups, mut locks, mut lacking) = cgroups::claim(owner);
        let cleanup = RemoveOnDrop(Some(cgroups.clone()));
        let (realm, id_lock) = realm::create().map_err(no_namespaces)?;
        locks.extend(id_lock);
        cgroups::admit_templates(&cgroups, &realm)?;
        if try_unshare(&realm, OPTIONAL_NAMESPACES.iter().map(|(_, flag)| *flag).collect()).is_err() {
            try_unshare(&realm, CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWPID).map_err(no_namespaces)?;
            for (layer, flag) in OPTIONAL_NAMESPACES {
                if let Err(cause) = try_unshare(&realm, flag) {
                    lacking.push((layer, cause));
                }
            }
        }
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let most_cells = MAX_CELLS.min(most_files.saturating_sub(256) / DESCRIPTORS_PER_CELL);
        let mut info = HostInfo { cores: host_cores(), most_cells, ..HostInfo::default() };
        match sys::for_main_crate::probe::landlock_abi()
            .context("the kernel has no Landlock, or it is not enabled")
        {
            Ok(abi) => info.landlock_abi = Some(abi),
            Err(cause) => lacking.push((Layer::Landlock, cause)),
        }
        if let Err(cause) = sys::for_main_crate::probe::seccomp_notification()
            .context("the kernel has no seccomp filters with notification")
        {
            lacking.push((Layer::Seccomp, cause));
        }
        let mut missing = Vec::new();
        for (layer, cause) in lacking {
            // The CPU layer has two controllers on v1, and is named once.
            if info.has(layer) {
                info.missing.push(layer);
                let remedy = remedies::for_layer(layer, cgroups.folders.v2);
                missing.push(MissingLayer { layer, cause: format!("{cause:#}"), remedy });
            }
        }
        Ok(Self { setup: HostSetup { info, realm, cgroups, locks }, missing, cleanup })
    }

    /// Fails closed: every missing layer must be among those `waived`.
    pub fn require_all_but(&self, waived: &[Waiver]) -> Result<()> {
        let is_waived = |layer| waived.iter().any(|waiver| waiver.layers().contains(&layer));
        let unwaived: Vec<_> = self.missing.iter().filter(|missing| !is_waived(missing.layer)).collect();
        if unwaived.is_empty() {
            return Ok(());
        }
        let mut lines = vec!["this host lacks a layer of the sandbox".to_owned()];
        lines.extend(
            unwaived.iter().map(|missing| format!("  {}: {}", name_of(&missing.layer), missing.cause)),
        );
        lines.extend(unwaived.iter().map(|missing| format!("Remedy: {}.", missing.remedy)));
        lines.dedup();
        let names: Vec<_> = unwaived.iter().map(|missing| name_of(&missing.layer)).collect();
        bail!(
            "{}\nTo run with less protection instead, pass --allow-missing {}",
            lines.join("\n"),
            names.join(",")
        )
    }

    /// A supervisor has been given the set-up, and will remove the cgroup branch.
    pub fn handed_over(mut self) {
        self.cleanup.0 = None;
    }
}

fn try_unshare(realm: &Realm, flags: CloneFlags) -> Result<()> {
    in_child(Fork { keep: vec![realm.namespace.as_fd().as_raw_fd()], ..Fork::default() }, || {
        realm.enter()?;
        unshare(flags).context("unshare failed")?;
        // Podman's default profile allows the namespace, but not this call.
        if flags.contains(CloneFlags::CLONE_NEWUTS) {
            sethostname("cordon").context("cannot set a host name")?;
        }
        Ok(())
    })
}
