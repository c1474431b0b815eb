//! Calls of the declared tools.

mod answer;
mod call;
mod code;
mod conversation;
mod files;
mod hint;
mod http;
mod injection;
mod service;
mod workspace;

pub use answer::Answer;
pub use conversation::{Conversation, SESSION_HEADER};
pub use service::{CallReply, Tools};
pub use workspace::without_settings;
