//! How a cell is built: by its PID 1, and by the launcher that becomes the job.
//!
//! A cell is the namespaces, cgroup, Landlock ruleset and seccomp filter of exactly one job. In a warm start, a
//! template's fork can take the launcher's place.

pub mod build;
pub mod launcher;
pub mod messages;
pub mod mounts;
pub mod plan;
