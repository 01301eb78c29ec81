//! FastScan: distances estimated from 4-bit product codes, by table look-ups in registers.
//!
//! A block holds 32 rows in lines of 32 bytes. First come a float32 bias and a float32 scale for
//! each row. Each further line has a byte for each row, with its codes for two subspaces. A row's
//! estimate is `base + bias + scale * (offset + step * sum of its table entries)`.
//!
//! Nothing is proved of an estimate. But a build chooses cells by them, so these loops fuse no
//! operations, and round alike on every CPU.

use std::array::from_fn;

use bytemuck::{bytes_of, cast_slice, cast_slice_mut};

use super::prefetch;
use super::simd::{Lookups, Simd};

pub const BLOCK_ROWS: usize = 32;
/// The lines of a block that hold its biases and scales.
pub const FACTOR_LINES: usize = 8;
/// The codewords of a subspace.
pub const CODEWORDS: usize = 16;
/// Two table entries are added as bytes.
pub(super) const LARGEST_ENTRY: f32 = 127.0;
/// More would overflow a 16-bit total.
pub const MAX_SUBSPACES: usize = 512;
/// Blocks that `sift` takes together. The totals of more would not stay in 16 registers.
pub const GROUP: usize = 4;
/// How many lines ahead of the scan memory is prefetched.
const LINES_AHEAD: usize = 96;

pub type Line = [u8; BLOCK_ROWS];
/// One estimate for each row of a block.
pub type Estimates = [f32; BLOCK_ROWS];
/// One number for each codeword of a subspace.
pub type Codewords = [f32; CODEWORDS];
pub type Table = [u8; CODEWORDS];

/// A block to scan, and the terms of its estimates that its rows share.
#[derive(Clone, Copy)]
pub struct Visit {
    pub block: u32,
    pub base: f32,
    pub offset: f32,
}

/// A query's part of the estimates of a cell's rows.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub tables: &'a [Table],
    pub step: f32,
    pub base: f32,
    pub offset: f32,
}

/// A query that wants the rows whose estimates are at most `bar`.
#[derive(Clone, Copy)]
pub struct Sieve<'a> {
    pub query: u32,
    pub terms: Terms<'a>,
    pub bar: f32,
}

/// A row that a query wants, by its place among the rows that were sifted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pass {
    pub query: u32,
    pub place: u32,
    pub estimate: f32,
}

/// Writes one row of a block. `codes` has one for each subspace.
pub fn store_row(block: &mut [Line], lane: usize, [bias, scale]: [f32; 2], codes: &[u8]) {
    let (factors, lines) = block.split_at_mut(FACTOR_LINES);
    let factors = factors.as_flattened_mut();
    factors[4 * lane..][..4].copy_from_slice(&bias.to_le_bytes());
    factors[4 * (BLOCK_ROWS + lane)..][..4].copy_from_slice(&scale.to_le_bytes());
    // `byte_totals` gives every fourth byte together.
    let place = lane % 8 * 4 + lane / 8;
    lines
        .iter_mut()
        .zip(codes.chunks_exact(2))
        .for_each(|(line, two)| line[place] = two[0] | two[1] << 4);
}

/// Running totals of table entries for a register of rows, as `Lookups::byte_totals` wants them.
#[derive(Clone, Copy)]
struct Totals<S> {
    all: S,
    odd: S,
}

impl<S: Lookups> Totals<S> {
    #[inline(always)]
    fn new() -> Self {
        Self { all: S::zeroed(), odd: S::zeroed() }
    }

    #[inline(always)]
    fn add(&mut self, codes: [S; 2], tables: &[Table; 2]) {
        let two = codes[0].look_up(&tables[0]).wrapping_add(codes[1].look_up(&tables[1]));
        self.all = self.all.wrapping_add(two);
        self.odd = self.odd.wrapping_add(two.shift_halves::<8>());
    }

    /// Writes the estimates of the rows whose codes begin at byte `part` of each line.
    #[inline(always)]
    fn finish(self, block: &[Line], part: usize, terms: Terms, out: &mut Estimates) {
        let factors = block[..FACTOR_LINES].as_flattened();
        for (byte, total) in self.all.byte_totals(self.odd).into_iter().enumerate() {
            let lane = 8 * byte + part / 4;
            let bias = S::load(&factors[4 * lane..]).add(S::splat_float(terms.base));
            let product = total.mul(S::splat_float(terms.step)).add(S::splat_float(terms.offset));
            let estimates = product.mul(S::load(&factors[4 * (BLOCK_ROWS + lane)..])).add(bias);
            cast_slice_mut(&mut out[lane..][..S::LANES]).copy_from_slice(bytes_of(&estimates));
        }
    }
}

/// The codes of a line's two subspaces, from byte `part` on.
#[inline(always)]
fn unpack<S: Lookups>(line: &Line, part: usize) -> [S; 2] {
    let (codes, nibble) = (S::load(&line[part..]), S::splat(0x0f0f_0f0f));
    [codes.and(nibble), codes.shift_halves::<4>().and(nibble)]
}

#[inline(always)]
fn estimate_block<S: Lookups>(block: &[Line], terms: Terms, out: &mut Estimates) {
    for part in (0..BLOCK_ROWS).step_by(S::BYTES) {
        let mut totals = Totals::<S>::new();
        for (line, tables) in block[FACTOR_LINES..].iter().zip(terms.tables.as_chunks().0) {
            totals.add(unpack(line, part), tables);
        }
        totals.finish(block, part, terms, out);
    }
}

kernel! {
    /// Sets `out[i]` to the estimates of `visits[i]`. The flag tells whether the blocks are likely to
    /// be out of the cache.
    pub fn estimate(blocks: (&[Line], bool), tables: &[Table], step: f32, visits: &[Visit], out: &mut [Estimates]) {
        let ((blocks, is_cold), width) = (blocks, FACTOR_LINES + tables.len() / 2);
        let ahead = LINES_AHEAD.div_ceil(width);
        let cold = if is_cold { visits } else { &[] };
        for visit in cold.iter().take(ahead) {
            prefetch(&blocks[visit.block as usize * width..][..width], usize::MAX);
        }
        for (at, (&visit, out)) in visits.iter().zip(out).enumerate() {
            if let Some(later) = cold.get(at + ahead) {
                prefetch(&blocks[later.block as usize * width..][..width], usize::MAX);
            }
            let block = &blocks[visit.block as usize * width..][..width];
            let terms = Terms { tables, step, base: visit.base, offset: visit.offset };
            estimate_block::<S::Narrow>(block, terms, out);
        }
    }
}

/// A line of each block of a group, at a byte for each code.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Unpacked([[Line; 2]; GROUP]);

#[inline(always)]
fn sift_group<S: Lookups, const BLOCKS: usize>(
    blocks: &[Line],
    sieves: &[Sieve],
    unpacked: &mut [Unpacked],
    out: &mut Vec<Pass>,
) {
    let width = blocks.len() / BLOCKS;
    let blocks: [_; BLOCKS] = from_fn(|i| &blocks[i * width..][..width]);
    for (i, block) in blocks.iter().enumerate() {
        for (line, Unpacked(to)) in block[FACTOR_LINES..].iter().zip(&mut *unpacked) {
            for part in (0..BLOCK_ROWS).step_by(S::BYTES) {
                for (to, codes) in to[i].iter_mut().zip(unpack::<S>(line, part)) {
                    to[part..][..S::BYTES].copy_from_slice(bytes_of(&codes));
                }
            }
        }
    }
    let mut estimates = [Estimates::default(); BLOCKS];
    for (at, &Sieve { query, terms, bar }) in sieves.iter().enumerate() {
        if let Some(next) = sieves.get(at + 1) {
            prefetch(next.terms.tables, 8);
        }
        for part in (0..BLOCK_ROWS).step_by(S::BYTES) {
            let mut totals = [Totals::<S>::new(); BLOCKS];
            for (Unpacked(lines), tables) in unpacked.iter().zip(terms.tables.as_chunks().0) {
                for (totals, [low, high]) in totals.iter_mut().zip(lines) {
                    totals.add([S::load(&low[part..]), S::load(&high[part..])], tables);
                }
            }
            for i in 0..BLOCKS {
                totals[i].finish(blocks[i], part, terms, &mut estimates[i]);
            }
        }
        for (block, estimates) in estimates.iter().enumerate() {
            let mut bits = at_most::<S>(estimates, bar);
            while bits != 0 {
                let lane = bits.trailing_zeros() as usize % BLOCK_ROWS;
                let place = (block * BLOCK_ROWS + lane) as u32;
                out.push(Pass { query, place, estimate: estimates[lane] });
                bits &= bits - 1;
            }
        }
    }
}

kernel! {
    /// Appends, for each sieve, the rows of 1 to `GROUP` blocks whose estimates are at most its bar.
    /// The sieves share the unpacking of the codes, and the blocks the loading of the tables.
    /// `unpacked` is scratch space, one for each line of codes.
    pub fn sift(blocks: &[Line], sieves: &[Sieve], unpacked: &mut [Unpacked], out: &mut Vec<Pass>) {
        match blocks.len() / (FACTOR_LINES + unpacked.len()) {
            1 => sift_group::<S::Narrow, 1>(blocks, sieves, unpacked, out),
            2 => sift_group::<S::Narrow, 2>(blocks, sieves, unpacked, out),
            3 => sift_group::<S::Narrow, 3>(blocks, sieves, unpacked, out),
            _ => sift_group::<S::Narrow, GROUP>(blocks, sieves, unpacked, out),
        }
    }
}

/// A bit for each estimate that is at most `bar`.
#[inline(always)]
pub(super) fn at_most<S: Simd>(estimates: &Estimates, bar: f32) -> u32 {
    let mut bits = 0;
    for lane in (0..BLOCK_ROWS).step_by(S::LANES) {
        bits |= S::load(cast_slice(&estimates[lane..])).at_most(S::splat_float(bar)) << lane;
    }
    bits
}

kernel! {
    /// Appends each estimate above `low` and at most `high`, and its place among all of them.
    pub fn list_between(estimates: &[Estimates], low: f32, high: f32, out: &mut Vec<(f32, u32)>) {
        for (block, estimates) in estimates.iter().enumerate() {
            let mut bits = at_most::<S>(estimates, high);
            while bits != 0 {
                let lane = bits.trailing_zeros() as usize % BLOCK_ROWS;
                if estimates[lane] > low {
                    out.push((estimates[lane], (block * BLOCK_ROWS + lane) as u32));
                }
                bits &= bits - 1;
            }
        }
    }
}

kernel! {
    pub fn count_at_most(estimates: &[Estimates], bar: f32) -> u32 {
        estimates.as_flattened().iter().map(|&estimate| u32::from(estimate <= bar)).sum()
    }
}

kernel! {
    /// The least estimate in each lane.
    pub fn lane_minima(estimates: &[Estimates]) -> Estimates {
        let mut least = [f32::INFINITY; BLOCK_ROWS];
        for estimates in estimates {
            for lane in 0..BLOCK_ROWS {
                least[lane] = if estimates[lane] < least[lane] { estimates[lane] } else { least[lane] };
            }
        }
        least
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::base::rng_stream;
    use crate::kernel::Level;

    #[test]
    fn estimates_match_plain_sums_at_every_level() {
        let mut rng = rng_stream(&[1; 32], 0);
        for subspaces in [2, 38, MAX_SUBSPACES] {
            let lines = FACTOR_LINES + subspaces / 2;
            // The widest tables are nearly full, so that the totals come close to overflowing.
            let least = if subspaces == MAX_SUBSPACES { 126 } else { 0 };
            let tables: Vec<Table> =
                (0..subspaces).map(|_| from_fn(|_| rng.random_range(least..128))).collect();
            let (mut blocks, mut expected) =
                (vec![Line::default(); 2 * lines], Estimates::default());
            for (lane, expected) in expected.iter_mut().enumerate() {
                let codes: Vec<u8> = (0..subspaces).map(|_| rng.random_range(0..16)).collect();
                let (bias, scale) = (lane as f32, (lane % 3) as f32 - 2.0);
                store_row(&mut blocks[lines..], lane, [bias, scale], &codes);
                let sum: f32 = codes
                    .iter()
                    .zip(&tables)
                    .map(|(&code, table)| f32::from(table[usize::from(code)]))
                    .sum();
                *expected = 5.0 + bias + scale * (3.0 + 0.5 * sum);
            }
            for level in Level::available() {
                let (visit, mut found) =
                    (Visit { block: 1, base: 5.0, offset: 3.0 }, [Estimates::default()]);
                estimate(level, (&blocks, true), &tables, 0.5, &[visit], &mut found);
                assert_eq!(found[0], expected, "{level:?}");
                let mut listed = Vec::new();
                list_between(level, &found, expected[0], 20.0, &mut listed);
                let between =
                    expected.into_iter().zip(0..).filter(|&(x, _)| expected[0] < x && x <= 20.0);
                assert_eq!(listed, between.collect::<Vec<_>>(), "{level:?}");
            }
        }
    }

    #[test]
    fn sifting_passes_what_the_estimates_do_at_every_level() {
        let mut rng = rng_stream(&[4; 32], 0);
        for (subspaces, count) in [(2, 1), (38, 2), (6, 3), (MAX_SUBSPACES, GROUP)] {
            let lines = FACTOR_LINES + subspaces / 2;
            let mut blocks = vec![Line::default(); count * lines];
            for place in 0..count * BLOCK_ROWS {
                let codes: Vec<u8> = (0..subspaces).map(|_| rng.random_range(0..16)).collect();
                let factors = [rng.random_range(-9.0..9.0), rng.random_range(-2.0..2.0)];
                let block = &mut blocks[place / BLOCK_ROWS * lines..][..lines];
                store_row(block, place % BLOCK_ROWS, factors, &codes);
            }
            let tables: Vec<Table> =
                (0..3 * subspaces).map(|_| from_fn(|_| rng.random_range(0..128))).collect();
            for level in Level::available() {
                let (mut sieves, mut expected, mut passed) = (Vec::new(), Vec::new(), Vec::new());
                for (tables, query) in tables.chunks(subspaces).zip(0..) {
                    let (base, offset) = (query as f32, -3.0 * query as f32);
                    let visits: Vec<_> =
                        (0..count as u32).map(|block| Visit { block, base, offset }).collect();
                    let mut all = vec![Estimates::default(); count];
                    estimate(level, (&blocks, false), tables, 0.5, &visits, &mut all);
                    let (all, bar) = (all.as_flattened(), all[0][7]);
                    let within = all.iter().zip(0..).filter(|(estimate, _)| **estimate <= bar);
                    expected.extend(within.map(|(&estimate, place)| Pass {
                        query,
                        place,
                        estimate,
                    }));
                    sieves.push(Sieve {
                        query,
                        terms: Terms { tables, step: 0.5, base, offset },
                        bar,
                    });
                }
                let mut unpacked = vec![Unpacked::default(); subspaces / 2];
                sift(level, &blocks, &sieves, &mut unpacked, &mut passed);
                assert_eq!(passed, expected, "{level:?}");
            }
        }
    }
}
