//! What the commands that talk to a daemon share.

mod address;
mod daemon;
mod text;
mod tls;

pub use daemon::{Call, ClientArgs, Daemon, Refusal, status_of};
pub use text::{print_json, print_table, text_of};
