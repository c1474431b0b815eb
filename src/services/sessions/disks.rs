//! How much of the host's disk sessions may take: a quota for each tenant, and a reserve for the host.
//!
//! A disk takes room only as it is filled, so the sizes of all disks may add up to more than the host has.

use crate::job::{Code, MIB, Problem};
use crate::layers::Caller;
use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// The sizes of each tenant's disks, in MiB.
#[derive(Clone, Default)]
pub struct DiskQuotas(Arc<Mutex<HashMap<String, u64>>>);

/// One disk's part of its tenant's quota, until this is dropped.
pub struct DiskClaim {
    quotas: DiskQuotas,
    tenant: String,
    size_mb: u64,
}

/// The file system of the state folder, in MiB.
pub struct HostDisk {
    size_mb: u64,
    free_mb: u64,
}

impl HostDisk {
    pub fn of(state_dir: &Path) -> Result<Self, Problem> {
        let found = nix::sys::statfs::statfs(state_dir).map_err(Problem::fault)?;
        let in_mb = |blocks: u64| blocks * found.block_size() as u64 / MIB;
        Ok(Self { size_mb: in_mb(found.blocks()), free_mb: in_mb(found.blocks_available()) })
    }

    /// No disk is made unless it could be filled with the whole reserve left.
    pub fn check_room_for(&self, size_mb: u64, reserve_mb: u64) -> Result<(), Problem> {
        let room = self.free_mb.saturating_sub(reserve_mb);
        if size_mb <= room {
            return Ok(());
        }
        let detail = format!(
            "the host has {room} MiB left beside its sessions.disk_reserve_mb, and limits.disk_mb is {size_mb}"
        );
        Err(Problem::new(Code::DiskFull, detail))
    }

    /// Disks that exist may use half of the reserve. Past that none may be written to, since one whose write fails
    /// on the host is damaged.
    pub fn is_too_full(&self, reserve_mb: u64) -> bool {
        self.free_mb < reserve_mb / 2
    }
}

pub fn host_is_full() -> Problem {
    Problem::new(
        Code::DiskFull,
        "the host's disk is nearly full, so sessions on disk are paused until it has room",
    )
}

impl DiskQuotas {
    pub fn claim(&self, caller: &Caller, size_mb: u64, host: &HostDisk) -> Result<DiskClaim, Problem> {
        let tenant = caller.tenant.name();
        let share = if caller.config.tenants.len() > 1 { host.size_mb / 2 } else { u64::MAX };
        let quota = caller.tenant.quota.disk_mb.unwrap_or(share);
        let claim = self.count(tenant, size_mb);
        let total = self.0.lock().expect("no holder panics")[tenant];
        if total <= quota {
            return Ok(claim);
        }
        let detail = format!(
            "disk_mb is {quota} for this tenant, its sessions have {}, and this one needs {size_mb}; delete one, or \
             give a lower limits.disk_mb",
            total - size_mb
        );
        Err(Problem::new(Code::QuotaExceeded, detail).retry_after(Duration::from_secs(60)))
    }

    /// For a disk that exists, whatever the quota is now.
    pub fn count(&self, tenant: &str, size_mb: u64) -> DiskClaim {
        *self.0.lock().expect("no holder panics").entry(tenant.to_owned()).or_default() += size_mb;
        DiskClaim { quotas: self.clone(), tenant: tenant.to_owned(), size_mb }
    }
}

impl Drop for DiskClaim {
    fn drop(&mut self) {
        if let Some(total) = self.quotas.0.lock().expect("no holder panics").get_mut(&self.tenant) {
            *total -= self.size_mb;
        }
    }
}
