//! E2B's code interpreter.

use crate::http::Route;

pub fn routes() -> Vec<Route> {
    Vec::new()
}
