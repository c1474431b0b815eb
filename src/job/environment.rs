//! The environment that a job runs in.

use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChosenEnvironment {
    pub name: String,
    /// The build that had the name when the job or session was checked, which it then keeps. Empty until then.
    pub build: String,
    /// While any clone of this exists, the build is reported as in use, and so is not deleted.
    #[serde(skip)]
    pub hold: Option<Arc<()>>,
}

impl ChosenEnvironment {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_ascii_lowercase(), build: String::new(), hold: None }
    }
}
