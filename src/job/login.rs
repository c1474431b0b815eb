//! What a cell's one user is called.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The home folder of [`Login::User`]. It is the same folder as `/home/job`, mounted again.
pub const USER_HOME: &str = "/home/user";

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Login {
    /// `job`, at home in `/home/job`.
    #[default]
    Job,
    /// `user`, at home in `/home/user`.
    User,
}

impl Login {
    /// Where a session's interpreters start by default. `None` for the work folder.
    pub fn interpreter_folder(self) -> Option<&'static str> {
        match self {
            Self::Job => None,
            Self::User => Some(USER_HOME),
        }
    }

    /// Those that differ from a job's.
    pub fn variables(self) -> impl Iterator<Item = (String, String)> {
        let pairs: &[(&str, &str)] = match self {
            Self::Job => &[],
            Self::User => &[("HOME", USER_HOME), ("USER", "user"), ("LOGNAME", "user")],
        };
        pairs.iter().map(|(name, value)| (name.to_string(), value.to_string()))
    }
}
