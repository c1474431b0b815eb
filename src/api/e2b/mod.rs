//! E2B's protocol, as a translation to sessions. A sandbox is a session, and has its id.
//!
//! Three APIs share the daemon's port. The control plane takes a tenant's key, and is in the table of routes. envd
//! (processes and files) and the code interpreter take a sandbox's tokens, and `front` picks their requests out.

mod control;
mod envd;
mod errors;
mod front;
mod interpreter;
mod sandbox;
mod signature;

pub use control::routes;
pub use front::with_sandboxes;
