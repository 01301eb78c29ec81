//! Exact squared distances between vectors of bytes, stage by stage, for 32 rows at once.
//!
//! ```text
//! for each (query, block of 32 rows) that is left:
//!     for each group of four axes in the stage: sum += dot(query's 4 bytes, each row's 4 bytes)
//!     score += weight * (sum + each row's start)
//!     drop the pair unless some row's score is above the query's threshold
//! ```
//!
//! The inner step is `Simd::dot_step`. A stage's axes share one step size, whose square is its weight.
//!
//! # What a score means
//!
//! Let a and b be the query's and the row's bytes in one stage. The row's start is
//! `OFFSET - floor(|b|^2 / 2)`, so the stage adds its weight times
//!
//! ```text
//! a.b - floor(|b|^2 / 2) + OFFSET  >=  (|a|^2 + 2 OFFSET - |a - b|^2) / 2,
//! ```
//!
//! with equality if |b|^2 is even. Call `|a|^2 + 2 OFFSET`, weighted and summed over the stages, the
//! query's base. Then `base - 2 score` is at most the weighted squared distance.
//!
//! With |a| and |b| at most `LONGEST`, the left side lies from -32758 to 32765. So it can be summed
//! modulo 2^16, and every level gets exactly the same number.

/// Calls `$function::<S, GROUPS, ..>`, so that its loop over the groups is unrolled.
macro_rules! unrolled {
    ($groups:expr, $function:ident $(<$more:tt>)? ($($argument:expr),*)) => {
        match $groups {
            4 => $function::<S, 4 $(, $more)?>($($argument),*),
            8 => $function::<S, 8 $(, $more)?>($($argument),*),
            12 => $function::<S, 12 $(, $more)?>($($argument),*),
            _ => $function::<S, 16 $(, $more)?>($($argument),*),
        }
    };
}

mod chunks;
mod products;
mod rounding;
#[cfg(test)]
mod tests;
mod voronoi;
mod words;

use bytemuck::{Pod, Zeroable, cast, cast_slice, cast_slice_mut};

pub use chunks::{Chunk, SLOTS, Scored, WIDEST, advance, list_rows, list_with_bit, pair_up};
use products::Block;
pub use rounding::{round_stage, round_tail, stage_step, tail_step};
pub use voronoi::{Bisectors, Reaches, apply_voronoi_bound, lower_margins};
pub use words::{CosineLaw, may_be_within, multiply_block};

use super::simd::Simd;
use super::{Level, prefetch_at, query_bias};

pub const BLOCK_ROWS: usize = 32;
/// The greatest length of a vector's bytes in one stage. They must also keep to `PAIR_LIMIT`.
pub const LONGEST: i32 = 181;
/// The absolute values of bytes 2i and 2i + 1 add up to at most this, or `vpmaddubsw` would saturate.
const PAIR_LIMIT: i32 = 128;
/// With up to `MAX_STAGES` stages, bases and scores stay below 2^30.
pub const MAX_WEIGHT: u32 = 1024;
pub const MAX_STAGES: usize = 12;
/// The numbers of groups that a stage may have.
pub const STAGE_GROUPS: [usize; 4] = [4, 8, 12, 16];
/// A squared distance fits an i32, and so a distance fits a u16.
const _: () =
    assert!(MAX_STAGES as i64 * MAX_WEIGHT as i64 * (2 * LONGEST as i64).pow(2) < 1 << 31);
pub const OFFSET: i32 = 1 << 14;

/// A 32-bit lane for each row of a block.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Line(pub [i32; BLOCK_ROWS]);

impl Line {
    #[inline(always)]
    fn register<S: Simd>(&self, i: usize) -> S {
        cast_slice(&self.0)[i]
    }
}

#[derive(Clone, Copy)]
pub struct Stage<'a> {
    /// For each block: a line for each group, then a line of starts.
    pub lines: &'a [Line],
    pub groups: usize,
    pub weight: u32,
}

impl Stage<'_> {
    #[inline(always)]
    pub fn prefetch(&self, block: usize) {
        let width = self.groups + 1;
        for line in self.lines.get(block * width..(block + 1) * width).unwrap_or(&[]) {
            prefetch_at(&line.0, 0);
            prefetch_at(&line.0, BLOCK_ROWS / 2);
        }
    }
}

pub fn square(bytes: &[i8]) -> i32 {
    // Products of 16 bits vectorise on every CPU.
    bytes.iter().map(|&byte| i32::from(i16::from(byte) * i16::from(byte))).sum()
}

/// Puts a row's `bytes` for one stage, and its start, in one lane of that stage's lines of a block.
/// A lane without a row scores as low as it can.
pub fn store_row(bytes: Option<&[i8]>, lane: usize, lines: &mut [Line]) {
    let (starts, groups) = lines.split_last_mut().expect("a line of starts");
    let Some(bytes) = bytes else { return starts.0[lane] = cast([i16::MIN, 0]) };
    groups
        .iter_mut()
        .zip(bytes.as_chunks::<4>().0)
        .for_each(|(line, &four)| line.0[lane] = cast(four));
    let sum: i32 = bytes.iter().map(|&byte| i32::from(byte)).sum();
    starts.0[lane] = cast([(OFFSET - square(bytes) / 2) as i16, (-128 * sum) as i16]);
}

/// Appends a query's `bytes` for one stage in the form that `level` wants, and returns their share
/// of its base, before weighting.
pub fn store_query(level: Level, bytes: &[i8], groups: &mut Vec<u32>) -> i32 {
    let mask = query_bias(level);
    groups.extend(bytes.as_chunks::<4>().0.iter().map(|&four| cast::<_, u32>(four) ^ mask));
    square(bytes) + 2 * OFFSET
}

/// The positions of the ones, from the lowest.
#[inline(always)]
pub fn ones(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize % 64);
        bits &= bits.wrapping_sub(1);
        lowest
    })
}

#[inline(always)]
fn add_scores<S: Simd, const GROUPS: usize, const QUERIES: usize>(
    lines: &[Line],
    queries: &[u32],
    (weight, first): (S, bool),
    out: &mut [Line],
    blocks: usize,
) {
    let own = std::array::from_fn::<_, QUERIES, _>(|q| &queries[q * (GROUPS + 1)..][..GROUPS]);
    for (block, lines) in lines.chunks_exact(GROUPS + 1).enumerate() {
        for (q, added) in
            Block::<S, GROUPS>::read(lines).scores(own, weight).into_iter().enumerate()
        {
            let scores: &mut [S] = cast_slice_mut(&mut out[q * blocks + block].0);
            scores.iter_mut().zip(added).for_each(|(score, added)| {
                *score = if first { added } else { score.wrapping_add(added) }
            });
        }
    }
}

kernel! {
    /// Adds a stage, which may be the `first`, to the scores of all its rows.
    /// `queries` is as for `advance`, and `out` is
    /// `[query][block]`. The rows are taken in runs that stay in the L1 cache for all the queries.
    pub fn score_all(stage: Stage, first: bool, queries: &[u32], out: &mut [Line]) {
        let (width, weight) = (stage.groups + 1, S::splat(stage.weight));
        let (blocks, run) = (stage.lines.len() / width, 128 / width);
        for (number, lines) in stage.lines.chunks(run * width).enumerate() {
            for (queries, out) in queries.chunks(2 * width).zip(out.chunks_mut(2 * blocks)) {
                let out = &mut out[number * run..];
                if queries.len() > width {
                    unrolled!(stage.groups, add_scores<2>(lines, queries, (weight, first), out, blocks))
                } else {
                    unrolled!(stage.groups, add_scores<1>(lines, queries, (weight, first), out, blocks))
                }
            }
        }
    }
}

kernel! {
    /// A score that at least `count` of the `scores` reach, and seldom many more. For 1, the highest.
    pub fn reached_by(scores: &[Line], count: usize) -> i32 {
        let mut best = Line([i32::MIN; BLOCK_ROWS]);
        for line in scores {
            for (i, best) in cast_slice_mut::<_, S>(&mut best.0).iter_mut().enumerate() {
                *best = best.max(line.register(i));
            }
        }
        // The highest score of each group of lanes is a different one.
        let mut groups = BLOCK_ROWS;
        for half in [16, 8, 4, 2, 1].into_iter().filter(|&half| half >= count) {
            (0..half).for_each(|i| best.0[i] = best.0[i].max(best.0[i + half]));
            groups = half;
        }
        if count > groups { i32::MIN } else { best.0[..groups].iter().copied().fold(i32::MAX, i32::min) }
    }
}

#[inline(always)]
fn lanes_above<S: Simd>(line: &Line, threshold: i32) -> u64 {
    let threshold = S::splat(threshold as u32);
    let mask = |i: usize| u64::from(line.register::<S>(i).above(threshold)) << (i * S::LANES);
    (0..BLOCK_ROWS / S::LANES).fold(0, |lanes, i| lanes | mask(i))
}

kernel! {
    /// Appends the numbers of the scores that are above `threshold`.
    pub fn list_above(scores: &[Line], threshold: i32, out: &mut Vec<u32>) {
        for (block, line) in scores.iter().enumerate() {
            ones(lanes_above::<S>(line, threshold)).for_each(|lane| out.push((block * BLOCK_ROWS + lane) as u32));
        }
    }
}

kernel! {
    /// The first of those numbers, or 0.
    pub fn first_above(scores: &[Line], threshold: i32) -> usize {
        for (block, line) in scores.iter().enumerate() {
            if let Some(lane) = ones(lanes_above::<S>(line, threshold)).next() {
                return block * BLOCK_ROWS + lane;
            }
        }
        0
    }
}

kernel! {
    pub fn count_above(scores: &[Line], threshold: i32) -> u32 {
        cast_slice::<_, i32>(scores).iter().map(|&score| u32::from(score > threshold)).sum()
    }
}
