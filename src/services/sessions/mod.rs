//! Sessions: cells that keep their interpreter and their files between runs.

mod budget;
mod cell;
mod files;
mod named;
mod open;
mod run;
mod service;

pub use budget::Budget as SessionBudget;
pub use cell::CellGuard;
pub use files::Upload;
pub use open::OpenSession;
pub use run::SessionCode;
pub use service::{SessionRequest, Sessions};
