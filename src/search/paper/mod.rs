//! The look-ups of the paper's own algorithms (Andoni, Haris, Kelman and Onak, arXiv:2601.00272).
//!
//! Unlike the rest of `search`, these show what the tables hold. Their callers decide how much of
//! that an adversary may see, and `Index` never calls them.

mod classic;
mod copies;
mod covering;
mod fair;
mod source;

pub use classic::{classic, first_in_scan};
pub use copies::{Copies, Found};
pub use covering::{covering_balls, covering_first};
pub use fair::fair;
