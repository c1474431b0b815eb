//! Declared tools: their files, their arguments, and the HTTP calls that they make.

mod catalog;
mod declared;
mod definition;
mod failure;
mod formats;
mod repair;
mod schema;
mod step;
mod template;
mod tool;
mod upstream;
mod web;

pub use catalog::ToolCatalog;
pub use definition::Definition;
pub use definition::{BuiltIn, Effects, Script, WorkspaceTool};
pub use failure::{Failure, FieldFault, ToolErrorKind};
pub use formats::{Call, CallShape, Format, ListedTool, Picture};
pub use tool::Tool;
pub use upstream::{HttpCaller, json_of};
