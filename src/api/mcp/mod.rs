//! MCP, in both of its revisions, over HTTP and over stdio.

mod cancellation;
mod http;
mod server;
mod shapes;
mod stdio;

pub use http::routes;
pub use stdio::over_stdio;
