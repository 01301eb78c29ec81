//! What every other module needs: errors, flat arrays, memory limits, threads and coins.

#[allow(unsafe_code)]
mod array;
mod blobs;
mod error;
mod memory;
mod run;

pub use array::{Array, Buffer, Ragged};
pub use blobs::{BlobReader, BlobWriter, intact};
pub use error::{Error, Result, require};
pub use memory::{Allowance, available_memory, try_vec};
pub use run::Run;

use rand::SeedableRng;
pub use rand_chacha::ChaCha20Rng as Coins;

/// A ChaCha key.
pub type Key = [u8; 32];

/// Streams of one key are independent, so each query can have its own, whichever thread runs it.
pub fn coins(key: &Key, stream: usize) -> Coins {
    let mut coins = Coins::from_seed(*key);
    coins.set_stream(stream as u64);
    coins
}
