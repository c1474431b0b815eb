//! The compilers' shared caches, such as a precompiled header. Each is built in a cell from the operator's toolchain
//! alone, kept in the state folder, and shown read-only to cells. A job never waits for one to be built.

mod build;
mod folder;
mod service;
mod state;
mod toolchain;
mod uses;

pub use state::{CacheStatus, SharedCaches};
pub use uses::{cache_folder, note_commands, toolchain_stamp, with_wrappers};
