//! Judges a job's output, outside its cell. The expected output is never a part of the job, so no cell that runs the
//! job's code can hold it.

mod checker;
mod compare;
mod grader;

pub use grader::Grader;
