//! Calls that need `unsafe` and no privilege. Only the gateway and `cordon policy test` make them, so
//! `scripts/check_privileged.py` leaves this folder out of its count, and checks that this crate never uses it.

pub mod heap;
pub mod replay;
