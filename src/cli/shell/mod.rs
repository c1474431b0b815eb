//! `cordon shell`

mod command;
mod relay;
mod terminal;

pub use command::{Args, main};
