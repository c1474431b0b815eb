//! Docker's and the OCI runtime specification's seccomp profiles.

mod export;
mod import;
mod profile;

pub use export::export;
pub use import::import;
