//! Files on their way between the host's folders and a cell.

mod given;
mod made;
mod output_folder;

pub use given::{GivenArgs, GivenFile};
pub use made::{Destination, OutArgs};
pub use output_folder::OutputFolder;
