//! Taking (strip, query) pairs through a stage, and keeping those in which some row passes.
//!
//! The pairs of one strip follow one another, so that its lines are read into the L1 cache once. A
//! pair's scores stay in one slot: moving them up would make each store wait for the pair before.

use bytemuck::{Zeroable, cast_slice_mut};

use super::{Line, STRIP_ROWS, Stage, lanes_above, ones, stage_scores};
use crate::kernel::simd::Simd;

const SLOTS: usize = 256;
/// The lines of strips that are being prefetched at any time, roughly.
const LINES_AHEAD: usize = 32;

#[derive(Clone, Copy, Zeroable)]
struct Pair {
    strip: u32,
    query: u16,
    slot: u16,
}

/// Pairs that go through the stages together.
#[derive(Zeroable)]
pub struct Chunk {
    scores: [Line; SLOTS],
    pairs: [Pair; SLOTS],
    len: usize,
    /// The strip of each run of `pairs`. Neighbouring runs of one strip merge at the next stage.
    strips: [u32; SLOTS],
    strip_count: usize,
}

impl Chunk {
    #[inline(always)]
    pub fn pair_count(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn strips(&self) -> &[u32] {
        &self.strips[..self.strip_count]
    }

    #[inline(always)]
    pub fn room(&self) -> usize {
        SLOTS - self.len
    }

    pub fn clear(&mut self) {
        (self.len, self.strip_count) = (0, 0);
    }

    /// Pairs `strip` with each query that comes with `true`. There must be a free slot for every
    /// query, wanted or not, and one even if there are no queries.
    #[inline(always)]
    pub fn extend(&mut self, strip: u32, queries: impl Iterator<Item = (u16, bool)>) {
        // Every pair is written, because a branch would often be mispredicted.
        let mut len = self.len;
        for (query, wanted) in queries {
            self.pairs[len % SLOTS] = Pair { strip, query, slot: len as u16 };
            len += usize::from(wanted);
        }
        self.strips[self.strip_count % SLOTS] = strip;
        self.strip_count += usize::from(len > self.len);
        self.len = len;
    }

    /// Prefetches the first few strips. `advance` prefetches the others as it goes.
    pub fn prefetch(&self, stage: Stage) {
        let first = self.strips().iter().take(strips_ahead(stage.groups));
        first.for_each(|&strip| stage.prefetch(strip as usize));
    }

    /// Keeps the pairs that `passed`. `totals` counts those up to the end of each strip's run.
    #[inline(always)]
    fn keep(&mut self, passed: &[bool; SLOTS], totals: &[u16; SLOTS]) {
        let (mut kept, mut before) = (0, 0);
        for (at, &total) in totals.iter().enumerate().take(self.strip_count) {
            self.strips[kept % SLOTS] = self.strips[at];
            kept += usize::from(std::mem::replace(&mut before, total) != total);
        }
        self.strip_count = std::mem::take(&mut kept);
        for (at, &passed) in passed.iter().enumerate().take(self.len) {
            self.pairs[kept % SLOTS] = self.pairs[at];
            kept += usize::from(passed);
        }
        self.len = kept;
    }
}

const fn strips_ahead(groups: usize) -> usize {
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
    let (mut passed, mut totals, mut at, mut total) = ([false; SLOTS], [0; SLOTS], 0, 0);
    let (pairs, strips) = (&chunk.pairs[..chunk.len], &chunk.strips[..chunk.strip_count]);
    for (number, &strip) in strips.iter().enumerate() {
        if let Some(&ahead) = strips.get(number + strips_ahead(GROUPS)) {
            stage.prefetch(ahead as usize);
        }
        let lines = &stage.lines[strip as usize * width..][..width];
        while let Some(pair) = pairs.get(at).filter(|pair| pair.strip == strip) {
            let own = &queries[usize::from(pair.query) * width..][..width];
            let [added] = stage_scores(lines, [own], weight);
            let scores = &mut chunk.scores[usize::from(pair.slot) % SLOTS].0;
            let mut best = S::splat(i32::MIN as u32);
            for (score, added) in cast_slice_mut::<_, S>(scores).iter_mut().zip(added) {
                *score = if FIRST { added } else { score.wrapping_add(added) };
                best = best.max(*score);
            }
            let passes = best.above(S::splat(own[GROUPS])) != 0;
            passed[at % SLOTS] = passes;
            (at, total) = (at + 1, total + u16::from(passes));
        }
        totals[number % SLOTS] = total;
    }
    chunk.keep(&passed, &totals);
}

kernel! {
    /// Takes the chunk through a stage, which may be the `first`. `queries` has each query's groups,
    /// then its bar.
    pub fn advance(stage: Stage, first: bool, queries: &[u32], chunk: &mut Chunk) {
        if first {
            unrolled!(stage.groups, advance_by<true>(stage, queries, chunk))
        } else {
            unrolled!(stage.groups, advance_by<false>(stage, queries, chunk))
        }
    }
}

/// A row whose score is above a query's bar.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scored {
    pub query: u32,
    pub score: i32,
    /// The strip's first row has position `strip * STRIP_ROWS`.
    pub position: usize,
}

kernel! {
    /// Appends the chunk's rows that are above their bars at the stage of `groups` and `queries`.
    pub fn list_rows(groups: usize, queries: &[u32], chunk: &Chunk, out: &mut Vec<Scored>) {
        for pair in &chunk.pairs[..chunk.len] {
            let (query, scores) = (pair.query.into(), &chunk.scores[usize::from(pair.slot) % SLOTS]);
            let bar = queries[query as usize * (groups + 1) + groups] as i32;
            for lane in ones(lanes_above::<S>(scores, bar)) {
                let position = pair.strip as usize * STRIP_ROWS + lane;
                out.push(Scored { query, score: scores.0[lane % STRIP_ROWS], position });
            }
        }
    }
}
