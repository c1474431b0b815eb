//! A job's own script, in the place of a compiler.

use super::installed::Runtime;
use crate::job::{Problem, WorkPath};
use serde_json::json;

impl Runtime {
    /// This runtime, with a compile step in which its interpreter runs `script`.
    pub fn with_build_script(&self, script: &WorkPath) -> Result<Self, Problem> {
        let step = json!({ "command": ["{program}", format!("./{}", script.as_str())] });
        let mut runtime = self.clone();
        runtime.definition.compile = Some(serde_json::from_value(step).map_err(Problem::fault)?);
        Ok(runtime)
    }
}
