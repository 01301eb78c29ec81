//! Hamming distances between codes that lie one after another.

use std::ops::Range;

use bytemuck::cast_slice;

use super::prefetch;
use super::simd::Simd;

/// How many runs ahead to prefetch, and how much of each; the hardware follows longer ones.
const RUNS_AHEAD: usize = 4;
const LINES_AHEAD: usize = 24;

#[inline(always)]
fn differing_bits(a: &[u64], b: &[u64]) -> u32 {
    a.iter().zip(b).map(|(x, y)| (x ^ y).count_ones()).sum()
}

kernel! {
    pub fn hamming(a: &[u64], b: &[u64]) -> u32 {
        differing_bits(a, b)
    }
}

/// `WORDS` is the query's length, or 0 where that has no loop of its own.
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
    let repeated: [u64; 8] = std::array::from_fn(|i| query[i % words]);
    let repeated = S::load(cast_slice(&repeated));
    let words_of = |run: &Range<usize>| &codes[run.start * words..run.end * words];
    runs.iter().take(RUNS_AHEAD).for_each(|run| prefetch(words_of(run), LINES_AHEAD));
    for (i, run) in runs.iter().enumerate() {
        if let Some(ahead) = runs.get(i + RUNS_AHEAD) {
            prefetch(words_of(ahead), LINES_AHEAD);
        }
        let mut next = run.start;
        if S::COUNTS_BITS && WORDS != 0 {
            // The last load may overshoot the run, which is cheaper than a loop for the rest.
            while next < run.end {
                let Some(line) = codes.get(next * words..next * words + S::BYTES / 8) else {
                    break;
                };
                let mut mask = S::load(cast_slice(line)).xor(repeated).near_mask::<WORDS>(limit);
                while mask != 0 {
                    let found = next + mask.trailing_zeros() as usize / words;
                    near.extend((found < run.end).then_some(found));
                    mask &= mask - 1;
                }
                next += S::BYTES / 8 / words;
            }
        }
        for (code, found) in words_of(&(next.min(run.end)..run.end)).chunks_exact(words).zip(next..)
        {
            if differing_bits(code, query) <= limit {
                near.push(found);
            }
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
