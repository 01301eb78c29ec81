//! Rows, and the one function that defines each distance.

mod metric;
mod rows;
pub mod sets;
mod vectors;

pub use metric::{Metric, ROUNDING};
pub use rows::{MAX_DIMENSIONS, MAX_ROWS, Row, RowKind, Rows};
pub use vectors::Frame;
