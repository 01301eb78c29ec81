//! Segments, and the file that holds them.

pub mod file;
mod format1;
mod format2;
mod keys;
mod live;
mod scratch;
mod segment;
mod spool;
#[cfg(test)]
mod tests;

pub use scratch::{in_one_type, spilled};
pub use segment::{Costs, Method, Segment};
pub use spool::SetSpool;
