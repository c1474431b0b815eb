//! Files that people write by hand: reading them in any common encoding, and errors that point at the mistake.

mod file;
mod json;
mod located;
mod lookalike;
mod schema;
mod spelling;
mod unicode;
mod variables;
mod wording;

pub use file::{Document, FORMAT_VERSION};
pub use json::json_values;
pub use located::Located;
pub use schema::schema_of;
pub use spelling::{any_case, closest, did_you_mean, with_suggestion};
pub use unicode::{escape_for_terminal, to_utf8};
