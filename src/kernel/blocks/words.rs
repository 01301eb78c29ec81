//! Matrix products of 16-bit numbers, for a block of 32 rows at once.
//!
//! A lane holds two neighbouring coordinates of one row, and a query's two are broadcast. So no sum
//! ever crosses lanes. Vectors must be shorter than 2^15.5, so that no product overflows.

use bytemuck::cast_slice_mut;

use super::{BLOCK_ROWS, Line};
use crate::kernel::simd::Simd;

#[inline(always)]
fn multiply_some<S: Simd, const QUERIES: usize>(rows: &[Line], queries: &[u32], out: &mut [Line]) {
    let queries: [_; QUERIES] = std::array::from_fn(|q| &queries[q * rows.len()..][..rows.len()]);
    let mut sums = [[S::zeroed(); BLOCK_ROWS / 4]; QUERIES];
    for (at, line) in rows.iter().enumerate() {
        for (sums, query) in sums.iter_mut().zip(queries) {
            for (i, sum) in sums[..BLOCK_ROWS / S::LANES].iter_mut().enumerate() {
                *sum = sum.word_step(S::splat(query[at]), line.register(i));
            }
        }
    }
    for (out, sums) in out.iter_mut().zip(sums) {
        cast_slice_mut(&mut out.0).copy_from_slice(&sums[..BLOCK_ROWS / S::LANES]);
    }
}

kernel! {
    /// Sets a line of `out` to each query's products with the `rows`.
    pub fn multiply_block(rows: &[Line], queries: &[u32], out: &mut [Line]) {
        for (queries, out) in queries.chunks(2 * rows.len()).zip(out.chunks_mut(2)) {
            if queries.len() > rows.len() {
                multiply_some::<S, 2>(rows, queries, out)
            } else {
                multiply_some::<S, 1>(rows, queries, out)
            }
        }
    }
}

/// Turns a product of directions into the least squared distance that it allows.
#[derive(Clone, Copy)]
pub struct CosineLaw {
    /// The cosine is at most `product * unit + error`.
    pub unit: f64,
    pub error: f64,
    /// What the sum of the squared lengths is multiplied by.
    pub shrink: f64,
}

kernel! {
    /// A bit for each row whose squared distance from a query of `length` may be within `threshold`.
    /// A distance that overflows, or is NaN, may.
    pub fn may_be_within(law: CosineLaw, products: &Line, lengths: &[f64; BLOCK_ROWS], length: f64, threshold: f64) -> u32 {
        let mut bits = 0;
        for (lane, (&product, &other)) in products.0.iter().zip(lengths).enumerate() {
            let cosine = f64::from(product) * law.unit + law.error;
            let least = (length * length + other * other) * law.shrink - 2.0 * length * other * cosine;
            bits |= u64::from(!((least > threshold) & (least < f64::INFINITY))) << lane;
        }
        bits as u32
    }
}
