//! E2B's envd: a sandbox's processes and files.

use crate::http::Route;

pub fn routes() -> Vec<Route> {
    Vec::new()
}
