//! Which conversation a call belongs to. The platform says so, and the model cannot change it.

use crate::job::{Code, Problem};
use crate::services::sessions::Scope;
use hyper::HeaderMap;

pub const SESSION_HEADER: &str = "cordon-session";
const MAX_NAME_CHARS: usize = 128;

#[derive(Clone)]
pub enum Conversation {
    /// By the `Cordon-Session` header.
    Named(String),
    McpSession(String),
    /// The one conversation of `cordon mcp`, with its workspace's name.
    Process(String),
    Unknown,
}

impl Conversation {
    /// An empty header is refused, since it would put all conversations whose name is missing into one.
    pub fn from_headers(headers: &HeaderMap) -> Result<Self, Problem> {
        let mut values = headers.get_all(SESSION_HEADER).iter();
        let Some(value) = values.next() else { return Ok(Self::Unknown) };
        let name = std::str::from_utf8(value.as_bytes()).unwrap_or_default().trim();
        if values.next().is_some() || !(1..=MAX_NAME_CHARS).contains(&name.chars().count()) {
            let detail =
                format!("Cordon-Session: give it once, with 1 to {MAX_NAME_CHARS} characters of UTF-8");
            return Err(Problem::new(Code::Malformed, detail));
        }
        Ok(Self::Named(name.to_owned()))
    }

    /// Where the default toolset looks up the session names that a model chooses.
    pub(super) fn scope(&self) -> Scope<'_> {
        match self {
            Self::Named(name) => Scope::Conversation(name),
            Self::McpSession(_) | Self::Process(_) | Self::Unknown => Scope::Tenant,
        }
    }

    /// The scope and the handle of its workspace, unless the call has to give a handle.
    pub(super) fn workspace(&self) -> Option<(Scope<'static>, &str)> {
        match self {
            Self::Named(name) => Some((Scope::Workspace("header"), name)),
            Self::McpSession(id) => Some((Scope::Workspace("mcp"), id)),
            Self::Process(name) => Some((Scope::Workspace("stdio"), name)),
            Self::Unknown => None,
        }
    }
}
