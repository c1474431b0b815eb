//! `cordon run`

mod command;
mod program;
mod shebang;

pub use command::{Args, main};
pub use program::read_program;
