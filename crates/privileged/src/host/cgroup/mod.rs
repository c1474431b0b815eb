//! Control groups, v1 and v2: each cell's limits, and the kernel's record of what it used.

mod folders;
mod group;
mod usage;

pub use folders::{Branch, Folders, remove_with_children};
pub use group::{Cgroup, CgroupEntry, V1_TCP_LIMIT};
