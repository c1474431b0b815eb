//! The loader reads the operator's files, and compiles them into a catalog for the supervisor and settings for the
//! gateway.
//!
//! Under a daemon it is a short-lived process with a deadline, started once and then for each reload. It has the
//! daemon's user, so that the files can stay readable by root alone. At the start it
//! also gets the host ready, and opens the state folder and the listeners. It only reads tools, rules, prices and
//! certificates; the gateway parses those. A command with no daemon calls [`compile`] itself.

mod audit_key;
mod caches;
mod catalog;
mod environments;
mod host_settings;
mod image_root;
mod listeners;
mod packages;
mod root;
mod serve;
mod state_files;
mod state_folder;
mod user_files;
mod volumes;

pub use catalog::compile;
pub use serve::{StartRequest, Started, main};
pub use state_folder::check_user;
