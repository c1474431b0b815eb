//! The protocols. Each folder holds one protocol's routes and its wording of errors, and imports no other.

pub mod dify;
pub mod e2b;
pub mod fusion;
pub mod judge0;
pub mod mcp;
pub mod native;
