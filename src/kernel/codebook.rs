//! A vector against the codewords of a product quantizer: its codes, and its tables for `fastscan`.
//!
//! A build stores these codes, so the loops fuse no operations, and round alike on every CPU.

use std::array::from_fn;

use bytemuck::cast;

use super::fastscan::{CODEWORDS, Codewords, Estimates, LARGEST_ENTRY, Table, at_most};

/// The products of a subspace's codewords with the part of a vector that lies in it.
#[inline(always)]
fn products(codebook: &[Codewords], part: &[f32]) -> Codewords {
    let mut sums = [0.0; CODEWORDS];
    for (codewords, &x) in codebook.iter().zip(part) {
        for word in 0..CODEWORDS {
            sums[word] += codewords[word] * x;
        }
    }
    sums
}

#[inline(always)]
fn fold(values: Codewords, pick: impl Fn(f32, f32) -> f32) -> f32 {
    let eight: [f32; 8] = from_fn(|i| pick(values[i], values[i + 8]));
    let four: [f32; 4] = from_fn(|i| pick(eight[i], eight[i + 4]));
    pick(pick(four[0], four[2]), pick(four[1], four[3]))
}

#[inline(always)]
fn lesser(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}

#[inline(always)]
fn greater(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

kernel! {
    /// Fills a table for each subspace, and returns `[offset, step]` such that a code's product with
    /// `vector` is about `offset + step * sum of its entries`. `codebook` has a line for each axis,
    /// and subspace i ends before axis `ends[i]`. `exact` is scratch space, as long as `tables`.
    pub fn fill_tables(codebook: &[Codewords], ends: &[u32], vector: &[f32], exact: &mut [Codewords], tables: &mut [Table]) -> [f32; 2] {
        // Adding this leaves a small whole number in the low bits of a float.
        const ROUNDER: f32 = (1 << 23) as f32;
        let (mut start, mut offset, mut widest) = (0, 0.0, [f32::MIN_POSITIVE; CODEWORDS]);
        for (&end, exact) in ends.iter().zip(exact.iter_mut()) {
            let span = std::mem::replace(&mut start, end as usize)..end as usize;
            let sums = products(&codebook[span.clone()], &vector[span]);
            let least = fold(sums, lesser);
            offset += least;
            for word in 0..CODEWORDS {
                exact[word] = sums[word] - least;
                widest[word] = greater(exact[word], widest[word]);
            }
        }
        let step = fold(widest, greater) / LARGEST_ENTRY;
        let factor = step.recip();
        for (entry, exact) in tables.as_flattened_mut().iter_mut().zip(exact.as_flattened()) {
            *entry = (exact * factor + ROUNDER).to_bits() as u8;
        }
        [offset, step]
    }
}

kernel! {
    /// Sets each code to the nearest codeword. `halves` holds half of each codeword's square.
    pub fn nearest_codewords(codebook: &[Codewords], halves: &[Codewords], ends: &[u32], vector: &[f32], codes: &mut [u8]) {
        let mut start = 0;
        for ((&end, halves), code) in ends.iter().zip(halves).zip(codes) {
            let span = std::mem::replace(&mut start, end as usize)..end as usize;
            let mut scores = products(&codebook[span.clone()], &vector[span]);
            for word in 0..CODEWORDS {
                scores[word] -= halves[word];
            }
            let best = fold(scores, greater);
            let twice: Estimates = cast([scores, scores]);
            let worse = at_most::<S>(&twice, best.next_down());
            *code = worse.trailing_ones() as u8 % CODEWORDS as u8;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::base::rng_stream;
    use crate::kernel::Level;

    #[test]
    fn codes_are_the_nearest_codewords_at_every_level() {
        let mut rng = rng_stream(&[2; 32], 0);
        let codebook: Vec<Codewords> =
            (0..5).map(|_| from_fn(|_| rng.random_range(-9..9) as f32)).collect();
        let (spans, ends) = ([0..1, 1..5], [1, 5]);
        let square = |span: &std::ops::Range<usize>, word: usize, vector: &[f32]| -> f32 {
            span.clone().map(|axis| (codebook[axis][word] - vector[axis]).powi(2)).sum()
        };
        let halves =
            spans.each_ref().map(|span| from_fn(|word| square(span, word, &[0.0; 5]) / 2.0));
        for _ in 0..100 {
            let vector: [f32; 5] = from_fn(|_| rng.random_range(-9..9) as f32);
            let nearest = |span| {
                (0..CODEWORDS).min_by_key(|&word| square(span, word, &vector) as i32).unwrap() as u8
            };
            for level in Level::available() {
                let mut codes = [0; 2];
                nearest_codewords(level, &codebook, &halves, &ends, &vector, &mut codes);
                assert_eq!(codes, spans.each_ref().map(nearest), "{level:?}");
            }
        }
    }
}
