//! Segments, and the file that holds them.

pub mod file;
mod segment;

pub use segment::{Costs, Segment};
