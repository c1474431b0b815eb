//! Docker's and the OCI runtime specification's seccomp profiles.

mod export;
mod format;
mod import;
mod left_out;
mod profile;
mod wording;

pub use export::export;
pub use import::import;
