//! Checks on text that goes to or comes from a model. They are heuristics; the cell is the boundary.

pub mod fields;
mod finding;
mod fold;
mod frame;
mod hidden;
mod input;
mod leak;
mod output;
mod phrases;
mod rules;
mod secrets;
mod words;

pub use finding::Finding;
pub use frame::{Application, Message, wrap};
pub use input::{Sanitized, Score, Verdict};
pub use rules::{Guard, Risk};
