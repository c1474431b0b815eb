//! System calls that nix lacks or leaves `unsafe`. The crate denies `unsafe` everywhere else.

pub mod for_main_crate;
pub mod job;
pub mod mount;
pub mod net;
pub mod process;
pub mod schedstat;
pub mod seccomp;
pub mod text;

mod result;
