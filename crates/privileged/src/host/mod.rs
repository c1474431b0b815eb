//! What cells are made from: a user namespace, host ids and cgroups. The loader gets them; the supervisor uses
//! them.

pub mod cgroup;
mod realm;
mod setup;

pub use realm::{Identity, Lease, Realm};
pub(crate) use setup::{Host, namespace_flags};
pub use setup::{HostSetup, OPTIONAL_NAMESPACES};
