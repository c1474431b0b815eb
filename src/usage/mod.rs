//! Usage by tenant and day: counted in memory, written to the store in batches, and reported to admins.

mod csv;
mod report;
mod tally;
mod writer;

pub use csv::to_csv;
pub use report::{Days, UsageRow, read_report};
pub use tally::{Stopwatch, Tally};
pub use writer::UsageWriter;
