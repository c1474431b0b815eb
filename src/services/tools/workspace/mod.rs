//! The `workspace` toolset: Python, a shell and files in one session, with answers written for a model.

mod files;
mod listing;
mod long_output;
mod reply;
mod run;
mod service;
mod session;
mod settings;
mod shorten;

pub use reply::without_settings;
pub use service::Workspaces;
