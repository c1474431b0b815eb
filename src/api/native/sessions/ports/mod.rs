//! Servers in a session, reached by path with a key, by a signed link, or by a preview host name.

mod headers;
pub mod links;
pub mod preview;
pub mod serve;
mod visit;
