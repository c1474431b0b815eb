//! `unsafe` calls that only the main crate makes: the gateway, a session's agent, and the short-lived loader and disk
//! helper. `scripts/check_privileged.py` leaves this folder out of its count, and checks that this crate never uses it.

pub mod disk;
pub mod heap;
mod new_fd;
pub mod probe;
pub mod replay;
pub mod sockets;
pub mod spawn;
