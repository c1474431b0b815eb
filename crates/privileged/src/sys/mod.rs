//! System calls that nix lacks or leaves `unsafe`. The crate denies `unsafe` everywhere else.

pub mod job;
pub mod landlock;
pub mod mount;
pub mod net;
pub mod process;
pub mod schedstat;
pub mod seccomp;
pub mod text;
pub mod unprivileged;

mod result;
