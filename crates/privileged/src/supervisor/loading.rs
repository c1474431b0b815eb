//! What the supervisor and its short-lived helpers, the loader and the disk helper, say to each other.

use crate::host::{HostSetup, Identity};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;
use wire::Fd;
use wire::protocol::{CellSpec, ReloadKind};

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
    /// For each of the catalog's roots, the mount namespace that holds it.
    pub images: BTreeMap<String, Fd>,
    /// For disk helpers, to which the supervisor passes it on unread.
    pub disk_settings: Option<Fd>,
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
    /// To a cell's PID 1 if there is something to mount, and otherwise to the gateway, which names the task.
    pub channel: Fd,
    /// The cell whose disk and volumes to mount, and who is to own their files.
    pub mount: Option<(CellSpec, Identity)>,
}
