//! Taking (block, query) pairs through a stage, and keeping those in which some row passes.
//!
//! The pairs of one block follow one another, so that its lines are read once, into registers as far
//! as they fit. A pair's scores stay in one slot: moving them up would make each store wait for the
//! pair before.

use std::ops::Range;

use bytemuck::{Zeroable, bytes_of, cast_slice, cast_slice_mut};

use super::products::Block;
use super::{BLOCK_ROWS, Line, Stage, lanes_above, ones};
use crate::kernel::simd::Simd;

/// The pairs of a chunk.
pub const SLOTS: usize = 256;
/// The most lanes that a register has.
pub const WIDEST: usize = 16;
/// A whole register is read or written even for the last few items of a list.
const PADDED: usize = SLOTS + BLOCK_ROWS;
/// The lines of blocks that are being prefetched at any time, roughly.
const LINES_AHEAD: usize = 32;
/// A pair is a u32. Its low half is its query, and its high half its slot: where its scores are.
const SLOT_SHIFT: u32 = 16;

#[inline(always)]
fn query_and_slot(pair: u32) -> (usize, usize) {
    (usize::from(pair as u16), (pair >> SLOT_SHIFT) as usize % SLOTS)
}

#[inline(always)]
fn load<S: Simd, T: bytemuck::NoUninit>(items: &[T], at: usize) -> S {
    S::load(cast_slice(&items[at..][..S::LANES]))
}

#[inline(always)]
fn store<S: Simd>(register: S, items: &mut [u32], at: usize) {
    cast_slice_mut(&mut items[at..][..S::LANES]).copy_from_slice(bytes_of(&register));
}

/// A bit for each of the first `count` lanes, or for all if there are fewer.
#[inline(always)]
fn first_lanes<S: Simd>(count: usize) -> u32 {
    (1 << count.min(S::LANES)) - 1
}

kernel! {
    /// Lists the places of the `words` that have this `bit` at the start of `out`, and counts them.
    /// Both have the same length, a multiple of `WIDEST`.
    pub fn list_with_bit(words: &[u32], bit: u32, out: &mut [u32]) -> usize {
        let (first, mut len) = (std::array::from_fn::<u32, WIDEST, _>(|lane| lane as u32), 0);
        for at in (0..words.len()).step_by(S::LANES) {
            let lanes = load::<S, _>(words, at).and(S::splat(bit)).nonzero();
            store(load::<S, _>(&first, 0).xor(S::splat(at as u32)).compress(lanes), out, len);
            len += lanes.count_ones() as usize;
        }
        len
    }
}

/// The pairs of one block, from the end of the previous run to just before `end`.
#[derive(Clone, Copy, Zeroable)]
struct Run {
    block: u32,
    end: u32,
}

/// Pairs that go through the stages together.
#[derive(Zeroable)]
pub struct Chunk {
    scores: [Line; SLOTS],
    pairs: [u32; PADDED],
    /// For each pair, whether any row passed the latest stage.
    marks: [u32; PADDED],
    len: usize,
    /// No run is empty.
    runs: [Run; SLOTS],
    run_count: usize,
}

impl Chunk {
    #[inline(always)]
    pub fn pair_count(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn blocks(&self) -> impl Iterator<Item = usize> {
        self.runs[..self.run_count].iter().map(|run| run.block as usize)
    }

    pub fn clear(&mut self) {
        (self.len, self.run_count) = (0, 0);
    }

    /// Prefetches the first few blocks. `advance` prefetches the others as it goes.
    pub fn prefetch(&self, stage: Stage) {
        self.blocks().take(blocks_ahead(stage.groups)).for_each(|block| stage.prefetch(block));
    }

    /// Keeps the pairs whose mark is not zero. No step has a branch that could be mispredicted.
    #[inline(always)]
    fn keep<S: Simd>(&mut self) {
        // For each register of pairs: how many were kept before it, and which of its own.
        let (mut tallies, mut kept) = ([(0, 0); PADDED / 4], 0);
        for (at, tally) in (0..=self.len).step_by(S::LANES).zip(&mut tallies) {
            let lanes = load::<S, _>(&self.marks, at).nonzero() & first_lanes::<S>(self.len - at);
            store(load::<S, _>(&self.pairs, at).compress(lanes), &mut self.pairs, kept as usize);
            *tally = (kept, lanes);
            kept += lanes.count_ones();
        }
        let (mut runs, mut start) = (0, 0);
        for at in 0..self.run_count.min(SLOTS) {
            let Run { block, end } = self.runs[at];
            let (before, lanes) = tallies[end as usize / S::LANES];
            let end = before + (lanes & first_lanes::<S>(end as usize % S::LANES)).count_ones();
            self.runs[runs % SLOTS] = Run { block, end };
            runs += usize::from(std::mem::replace(&mut start, end) != end);
        }
        (self.len, self.run_count) = (kept as usize, runs);
    }
}

kernel! {
    /// Pairs blocks with all of 1 to `SLOTS` `queries`. Returns how many blocks the chunk had room for,
    /// which is at least one if it was empty. A new pair's slot is its place in the chunk.
    pub fn pair_up(blocks: Range<usize>, queries: &[u32], chunk: &mut Chunk) -> usize {
        let count = blocks.len().min((SLOTS - chunk.len) / queries.len());
        for block in blocks.take(count) {
            let pairs = chunk.pairs[chunk.len..].iter_mut().zip(queries).zip(chunk.len as u32..);
            pairs.for_each(|((pair, query), slot)| *pair = query | slot << SLOT_SHIFT);
            chunk.len += queries.len();
            chunk.runs[chunk.run_count] = Run { block: block as u32, end: chunk.len as u32 };
            chunk.run_count += 1;
        }
        count
    }
}

const fn blocks_ahead(groups: usize) -> usize {
    LINES_AHEAD.div_ceil(groups + 1)
}

#[inline(always)]
fn advance_by<S: Simd, const GROUPS: usize, const FIRST: bool>(
    stage: Stage,
    queries: &[u32],
    chunk: &mut Chunk,
) {
    let (weight, width) = (S::splat(stage.weight), GROUPS + 1);
    let stage = Stage { groups: GROUPS, ..stage };
    let (runs, mut start) = (&chunk.runs[..chunk.run_count], 0);
    for (number, run) in runs.iter().enumerate() {
        if let Some(ahead) = runs.get(number + blocks_ahead(GROUPS)) {
            stage.prefetch(ahead.block as usize);
        }
        let block = Block::<S, GROUPS>::read(&stage.lines[run.block as usize * width..]);
        let span = std::mem::replace(&mut start, run.end as usize)..run.end as usize;
        for (&pair, mark) in chunk.pairs[span.clone()].iter().zip(&mut chunk.marks[span]) {
            let (query, slot) = query_and_slot(pair);
            let own = &queries[query * width..(query + 1) * width];
            let [added] = block.scores([own], weight);
            let mut best = S::splat(i32::MIN as u32);
            for (score, added) in
                cast_slice_mut::<_, S>(&mut chunk.scores[slot].0).iter_mut().zip(added)
            {
                *score = if FIRST { added } else { score.wrapping_add(added) };
                best = best.max(*score);
            }
            *mark = best.above(S::splat(own[GROUPS]));
        }
    }
    chunk.keep::<S>();
}

kernel! {
    /// Takes the chunk through a stage, which may be the `first`. `queries` has each query's groups,
    /// then its threshold.
    pub fn advance(stage: Stage, first: bool, queries: &[u32], chunk: &mut Chunk) {
        if first {
            unrolled!(stage.groups, advance_by<true>(stage, queries, chunk))
        } else {
            unrolled!(stage.groups, advance_by<false>(stage, queries, chunk))
        }
    }
}

/// A row whose score is above a query's threshold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scored {
    pub query: u32,
    pub score: i32,
    /// The block's first row has position `block * BLOCK_ROWS`.
    pub position: usize,
}

kernel! {
    /// Appends the chunk's rows that are above their thresholds at the stage of `groups` and `queries`.
    pub fn list_rows(groups: usize, queries: &[u32], chunk: &Chunk, out: &mut Vec<Scored>) {
        let mut start = 0;
        for &Run { block, end } in &chunk.runs[..chunk.run_count] {
            for &pair in &chunk.pairs[std::mem::replace(&mut start, end as usize)..end as usize] {
                let (query, slot) = query_and_slot(pair);
                let (scores, threshold) = (&chunk.scores[slot], queries[query * (groups + 1) + groups] as i32);
                for lane in ones(lanes_above::<S>(scores, threshold)) {
                    let position = block as usize * BLOCK_ROWS + lane;
                    out.push(Scored { query: query as u32, score: scores.0[lane % BLOCK_ROWS], position });
                }
            }
        }
    }
}
