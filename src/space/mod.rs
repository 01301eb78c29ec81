//! Rows, and the one function that defines each distance.

mod dense;
mod metric;
mod rows;
mod scalar;
pub mod sets;
mod sparse;
mod text;
mod vectors;

pub use dense::Dense;
pub use metric::{Metric, ROUNDING};
pub use rows::{MAX_DIMENSIONS, MAX_ROWS, Row, RowKind, Rows};
pub use scalar::Scalar;
pub use sparse::{MAX_COLUMNS, Sparse};
pub use text::Shingles;
pub use vectors::Frame;
