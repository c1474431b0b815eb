//! The privileged process. It owns cgroups, cells and deadlines, has one thread so that it can fork, and
//! never reads a client's bytes.

mod catalog;
mod cells;
mod cpu_wait;
pub mod daemon;
mod engine;
mod link;
mod listeners;
mod meter;
mod pools;
pub mod protocol;
mod refusals;
mod running;
mod slot;
pub mod solo;
mod state;
mod systemd;
mod templates;
mod timer;

pub use catalog::Catalog;
