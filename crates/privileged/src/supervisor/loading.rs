//! What the supervisor and its short-lived helpers, the loader and the disk helper, say to each other.

use crate::host::{HostSetup, Identity};
use serde::{Deserialize, Serialize};
use std::time::Duration;
use wire::Fd;
use wire::protocol::ReloadKind;

/// After this the loader is killed.
pub const LOAD_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub struct ReloadRequest {
    pub kind: ReloadKind,
    pub host: HostSetup,
    pub in_force: Configuration,
}

/// `None` if the package set is the same after all. An error is why the files were refused.
pub type ReloadReply = Result<Option<Configuration>, String>;

/// All that was loaded from the operator's files.
#[derive(Clone, Serialize, Deserialize)]
pub struct Configuration {
    /// A packed [`wire::catalog::Catalog`].
    pub catalog: Fd,
    /// The mount namespace that holds the cells' root folder.
    pub image: Fd,
    /// For a gateway, with the secrets. The supervisor passes it on unread.
    pub settings: Option<Fd>,
    /// The folder in which a gateway watches for a new package set.
    pub package_folder: Option<Fd>,
    /// How long running jobs may take to finish when the daemon stops.
    pub stop_grace: Duration,
}

/// The only argument with which the supervisor runs its own binary as a disk helper.
pub const DISK_HELPER: &str = "disk-helper";

#[derive(Serialize, Deserialize)]
pub struct DiskHelperRequest {
    pub settings: Option<Fd>,
    /// To a cell's PID 1 if there is a disk to mount, and otherwise to the gateway, which names the task.
    pub channel: Fd,
    pub mount: Option<DiskMount>,
}

#[derive(Serialize, Deserialize)]
pub struct DiskMount {
    pub name: String,
    /// Who is to own its files.
    pub owner: Identity,
}
