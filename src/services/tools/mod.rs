//! Calls of the declared tools.

mod answer;
mod call;
mod code;
mod files;
mod http;
mod injection;
mod service;

pub use answer::Answer;
pub use service::{CallReply, Tools};
