//! Hamming distances between codes that lie one after another, as in the buckets of a table.
//!
//! ```text
//! for each run, in pieces of a few cache lines:
//!     prefetch as many lines, from further along the runs
//!     for each code of the piece:
//!         if popcount(code ^ query) <= limit: report it
//! ```
//!
//! A level with a vector population count (`vpopcntq`, `vpshufb` on nibbles, or NEON's `cnt`) tests
//! 64 bytes of codes at a time.

use std::ops::Range;

use bytemuck::cast_slice;

use super::blocks::ones;
use super::simd::{CodeLine, Simd};
use super::{lines_spanned, prefetch_at};

/// How many cache lines the prefetch runs ahead, and how many it asks for at a time. A steady flow
/// keeps memory busy, where prefetching a long run at once would stall the loads behind it.
const LINES_AHEAD: usize = 48;
const LINES_AT_ONCE: usize = 8;

#[inline(always)]
fn differing_bits(a: &[u64], b: &[u64]) -> u32 {
    a.iter().zip(b).map(|(x, y)| (x ^ y).count_ones()).sum()
}

kernel! {
    pub fn hamming(a: &[u64], b: &[u64]) -> u32 {
        differing_bits(a, b)
    }
}

/// `WORDS` is the query's length if the loop is specialised for it, and otherwise 0. `repeated` is
/// a line filled with copies of the query.
#[inline(always)]
fn near_in_piece<S: Simd, const WORDS: usize>(
    codes: &[u64],
    piece: Range<usize>,
    (query, repeated): (&[u64], &CodeLine),
    limit: u32,
    near: &mut Vec<usize>,
) {
    let (words, mut next) = (query.len(), piece.start);
    if S::COUNTS_BITS && WORDS != 0 {
        // The last load may overshoot the piece, which is cheaper than a scalar loop for the tail.
        while next < piece.end {
            let Some(line) = codes[next * words..].first_chunk() else { break };
            let mut mask = S::near_mask::<WORDS>(line, repeated, limit);
            while mask != 0 {
                let found = next + mask.trailing_zeros() as usize / words;
                near.extend((found < piece.end).then_some(found));
                mask &= mask - 1;
            }
            next += line.len() / words;
        }
    }
    let tail = &codes[next.min(piece.end) * words..piece.end * words];
    for (code, found) in tail.chunks_exact(words).zip(next..) {
        if differing_bits(code, query) <= limit {
            near.push(found);
        }
    }
}

#[inline(always)]
fn near_in_runs<S: Simd, const WORDS: usize>(
    codes: &[u64],
    runs: &[Range<usize>],
    query: &[u64],
    limit: u32,
    near: &mut Vec<usize>,
) {
    let words = if WORDS == 0 { query.len() } else { WORDS };
    let query = &query[..words];
    let repeated: CodeLine = std::array::from_fn(|i| query[i % words]);
    let query = (query, &repeated);
    // A single run needs no prefetch: the hardware predicts it, and a scan has it in the cache.
    if let [run] = runs {
        return near_in_piece::<S, WORDS>(codes, run.clone(), query, limit, near);
    }
    let lines = |run: &Range<usize>| 0..lines_spanned(&codes[run.start * words..run.end * words]);
    let mut ahead = runs.iter().flat_map(|run| lines(run).map(|line| run.start * words + 8 * line));
    let mut fetch = |count| ahead.by_ref().take(count).for_each(|word| prefetch_at(codes, word));
    fetch(LINES_AHEAD);
    let step = (8 * LINES_AT_ONCE).div_ceil(words);
    for run in runs {
        let (mut start, mut owed) = (run.start, lines(run).len());
        while start < run.end {
            let end = run.end.min(start + step);
            let count = if end == run.end { owed } else { owed.min(LINES_AT_ONCE) };
            fetch(count);
            near_in_piece::<S, WORDS>(codes, start..end, query, limit, near);
            (start, owed) = (end, owed - count);
        }
    }
}

kernel! {
    /// Appends the numbers of the codes in `runs` that differ from `query` in at most `limit` bits.
    pub fn near_codes(
        codes: &[u64],
        runs: &[Range<usize>],
        query: &[u64],
        limit: u32,
        near: &mut Vec<usize>,
    ) {
        match query.len() {
            1 => near_in_runs::<S, 1>(codes, runs, query, limit, near),
            2 => near_in_runs::<S, 2>(codes, runs, query, limit, near),
            4 => near_in_runs::<S, 4>(codes, runs, query, limit, near),
            8 => near_in_runs::<S, 8>(codes, runs, query, limit, near),
            _ => near_in_runs::<S, 0>(codes, runs, query, limit, near),
        }
    }
}

/// The codes of 32 bits in a cache line.
pub const CHAINS_IN_LINE: usize = 16;

/// Asks which codes of some lines differ from `chain` in at most `limit` bits.
pub struct ChainTest {
    pub lines: Range<usize>,
    pub chain: u32,
    pub limit: u32,
}

kernel! {
    /// Appends the numbers of the codes that pass a test. It stops early once `near` has over `most`.
    pub fn near_chains(
        lines: &[[u32; CHAINS_IN_LINE]],
        tests: &[ChainTest],
        most: usize,
        near: &mut Vec<usize>,
    ) {
        let mut ahead = tests.iter().flat_map(|test| test.lines.clone());
        ahead.by_ref().take(LINES_AHEAD).for_each(|line| prefetch_at(lines, line));
        for test in tests {
            let (chain, limit) = (S::splat(test.chain), S::splat(test.limit.min(u32::BITS)));
            for (line, codes) in test.lines.clone().zip(&lines[test.lines.clone()]) {
                ahead.next().into_iter().for_each(|line| prefetch_at(lines, line));
                let mut far = 0;
                for (i, codes) in cast_slice::<_, u8>(codes).chunks_exact(S::BYTES).enumerate() {
                    far |= S::load(codes).xor(chain).count_ones().above(limit) << (i * S::LANES);
                }
                if far as u16 != u16::MAX {
                    near.extend(ones((!far as u16).into()).map(|lane| line * CHAINS_IN_LINE + lane));
                    if near.len() > most {
                        return;
                    }
                }
            }
        }
    }
}
