//! The supervisor owns cgroups, cells and deadlines. It has one thread, waits for nothing but its event loop,
//! and never reads a caller's bytes.
//!
//! `daemon` and `solo` are its two forms. Both drive an `engine`, whose loop serves the client and the `cells`.
//! The decisions that depend on time are state machines with no clock and no I/O: `timer`, `cpu_wait`,
//! `gateway_watch` and `reloads`.

mod cell;
mod cells;
mod cpu_wait;
mod daemon;
mod deadlines;
mod disk_helpers;
mod engine;
mod factories;
mod gateway_watch;
mod inspect;
mod link;
pub mod loading;
mod managed_cell;
mod meter;
mod poller;
mod refusals;
mod reloads;
mod running;
mod solo;
mod subprocess;
mod systemd;
mod templates;
mod timer;

pub use daemon::{DaemonOptions, serve};
pub use solo::serve_one;
pub use subprocess::start_helper;
