//! What every other module needs: errors, flat arrays, memory limits, threads and randomness.

#[allow(unsafe_code)]
mod array;
mod blobs;
mod context;
mod error;
mod memory;
mod sink;

pub use array::{Array, Buffer, Ragged, mapped};
pub use blobs::{Blob, BlobReader, BlobWriter, intact};
pub use context::CallContext;
pub use error::{Error, Result, require};
pub use memory::{Allowance, available_memory, try_vec};
pub use sink::Sink;

use rand::SeedableRng;
pub use rand_chacha::ChaCha20Rng as Rng;

/// A ChaCha key.
pub type Key = [u8; 32];

/// Streams of one key are independent, so each query can have its own, whichever thread runs it.
pub fn rng_stream(key: &Key, stream: usize) -> Rng {
    let mut rng = Rng::from_seed(*key);
    rng.set_stream(stream as u64);
    rng
}
