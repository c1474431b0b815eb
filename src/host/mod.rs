//! Gets the host ready for cells: tries each layer, and makes the realm, the cgroup branch and the image.
//!
//! This is done once, by the loader or by a command with no daemon, before there is a supervisor. Only the image is
//! built again, at each reload.

mod cgroups;
mod child;
pub mod container;
mod image;
mod locate;
mod probe;
mod realm;
mod remedies;

pub use cgroups::{make_room_for_cgroups, memory_mb, own_cgroup};
pub use image::build_image;
pub use probe::{MissingLayer, PreparedHost};
pub use realm::{NOBODY, gateway_id, id_mapping};
pub use remedies::require_capabilities;
