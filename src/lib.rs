//! The core of `robust_ann`. Everything here is immutable once built, so nothing takes a lock.
//!
//! A module uses only those that ARCHITECTURE.md lists before it.

#![deny(unsafe_code, clippy::undocumented_unsafe_blocks)]

#[cfg(target_endian = "big")]
compile_error!("arrays are saved and mapped as they lie in memory, which must be little-endian");

pub mod base;
pub mod family;
pub mod fastscan;
#[allow(unsafe_code)]
pub mod kernel;
pub mod lists;
#[cfg(feature = "python")]
mod python;
pub mod screen;
pub mod search;
pub mod space;
pub mod store;
pub mod table;
pub mod tree;
