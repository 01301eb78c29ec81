//! Taking (strip, query) pairs through a stage, and keeping those in which some row passes.
//!
//! Each pair is written to the next free slot, which moves on only if the pair passes. A branch
//! would often be mispredicted.

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};

use super::{Line, MAX_REGISTERS, Stage, ones, stage_scores};
use crate::kernel::simd::Simd;

/// The most strips that are visited together. Their lines stay in the L1 cache for all the visits.
pub const RUN_STRIPS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Zeroable)]
pub struct Pair {
    pub strip: u32,
    pub query: u32,
}

/// Pairs that go through the stages together.
#[derive(Zeroable)]
pub struct Chunk {
    pub scores: [Line; Chunk::SLOTS],
    pub pairs: [Pair; Chunk::SLOTS],
    pub len: usize,
}

impl Chunk {
    const SLOTS: usize = 64;

    /// Whether one more visit might not fit.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.len > Self::SLOTS - RUN_STRIPS
    }

    /// Returns whether any score is above the `bar`.
    #[inline(always)]
    fn put<S: Simd>(
        &mut self,
        slot: usize,
        pair: Pair,
        scores: &[S; MAX_REGISTERS],
        bar: S,
    ) -> bool {
        self.pairs[slot % Self::SLOTS] = pair;
        let mut best = scores[0];
        for (to, &score) in
            cast_slice_mut(&mut self.scores[slot % Self::SLOTS].0).iter_mut().zip(scores)
        {
            (*to, best) = (score, best.max(score));
        }
        best.above(bar) != 0
    }
}

/// A query's visit to a cell, and its distance from the centre.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Visit {
    pub query: u16,
    pub distance: u16,
}

/// Consecutive strips of one cell.
pub struct Run {
    first: usize,
    /// A bit for each strip.
    present: u32,
    /// The least and the greatest distance from the centre, strip by strip.
    rings: Line,
}

impl Run {
    #[inline]
    pub fn new(first: usize, rings: &[[u16; 2]]) -> Self {
        let mut run = Self { first, present: (1 << rings.len()) - 1, rings: Line::zeroed() };
        for (i, &[low, high]) in rings.iter().enumerate() {
            (run.rings.0[i], run.rings.0[RUN_STRIPS + i]) = (low.into(), high.into());
        }
        run
    }

    /// A bit for each strip whose ring comes within `reach` of this distance from the centre.
    #[inline(always)]
    fn reached<S: Simd>(&self, distance: i32, reach: i32) -> u32 {
        let [top, bottom] = [distance + reach, distance - reach].map(|x| S::splat(x as u32));
        let (registers, mut missed) = (RUN_STRIPS / S::LANES, 0);
        for i in 0..registers {
            let (low, high) = (self.rings.register::<S>(i), self.rings.register(registers + i));
            missed |= (low.above(top) | bottom.above(high)) << (i * S::LANES);
        }
        self.present & !missed
    }
}

#[inline(always)]
fn begin_by<S: Simd, const GROUPS: usize>(
    stage: Stage,
    queries: (&[u32], &[i32]),
    run: &Run,
    visits: &[Visit],
    chunk: &mut Chunk,
) -> [usize; 2] {
    let (weight, width, (mut done, mut tested)) = (S::splat(stage.weight), GROUPS + 1, (0, 0));
    let (lines, mut len) = (&stage.lines[run.first * width..], chunk.len);
    while done < visits.len() && len <= Chunk::SLOTS - RUN_STRIPS {
        let (query, distance) = (usize::from(visits[done].query), visits[done].distance);
        // A copy, so that the compiler may keep it in registers while the chunk is written.
        let mut own = [0; 17];
        own[..width].copy_from_slice(&queries.0[query * width..][..width]);
        let reached = run.reached::<S>(distance.into(), queries.1[query]);
        for strip in ones(reached.into()) {
            let [scores] = stage_scores(&lines[strip * width..][..width], [&own], weight);
            let pair = Pair { strip: (run.first + strip) as u32, query: query as u32 };
            len += usize::from(chunk.put(len, pair, &scores, S::splat(own[GROUPS])));
        }
        (done, tested) = (done + 1, tested + reached.count_ones() as usize);
    }
    chunk.len = len;
    [done, tested]
}

kernel! {
    /// Takes `visits` through the first stage of the strips whose rings they reach, until the chunk
    /// is full. `queries` has each query's groups and bar, and then each one's reach, up to 2^30.
    /// Returns the number of visits dealt with, and of pairs tested.
    pub fn begin(
        stage: Stage,
        queries: (&[u32], &[i32]),
        run: &Run,
        visits: &[Visit],
        chunk: &mut Chunk,
    ) -> [usize; 2] {
        unrolled!(stage.groups, begin_by(stage, queries, run, visits, chunk))
    }
}

#[inline(always)]
fn advance_by<S: Simd, const GROUPS: usize>(stage: Stage, queries: &[u32], chunk: &mut Chunk) {
    let (weight, width, mut len) = (S::splat(stage.weight), GROUPS + 1, 0);
    // Reading from a copy keeps these loads from waiting to learn where the stores go.
    let pairs = chunk.pairs;
    for (slot, &pair) in pairs.iter().enumerate().take(chunk.len) {
        let lines = &stage.lines[pair.strip as usize * width..][..width];
        let own = &queries[pair.query as usize * width..][..width];
        let [mut scores] = stage_scores(lines, [own], weight);
        for (score, &before) in scores.iter_mut().zip(cast_slice(&chunk.scores[slot].0)) {
            *score = score.wrapping_add(before);
        }
        len += usize::from(chunk.put(len, pair, &scores, S::splat(own[GROUPS])));
    }
    chunk.len = len;
}

kernel! {
    /// Takes the chunk through a later stage. `queries` has each query's groups, then its bar.
    pub fn advance(stage: Stage, queries: &[u32], chunk: &mut Chunk) {
        unrolled!(stage.groups, advance_by(stage, queries, chunk))
    }
}
