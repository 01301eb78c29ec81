//! Taking (strip, query) pairs through the stages, in chunks.
//!
//! Before each stage a chunk prefetches its first strips, and waits while the other chunks take a
//! turn. So the time spent waiting for memory overlaps with work.

use std::collections::VecDeque;
use std::ops::Range;

use bytemuck::allocation::zeroed_box;

use super::agenda::Visit;
use super::codes::Codes;
use super::{CellScreen, NO_ROW, Work};
use crate::kernel::strips::{Chunk, STRIP_ROWS, Scored, advance, list_rows};
use crate::kernel::{level, prefetch};

/// Visits that are paired with a strip together. Their queries stay in the L1 cache.
pub(super) const VISITS_TOGETHER: usize = 64;

/// A row that a query could not rule out so far.
#[derive(Clone, Copy)]
pub(super) struct Pass {
    pub query: u32,
    pub row: u32,
    /// The row's place in `order`.
    pub position: usize,
    /// At most the squared distance between their bytes.
    pub square: f64,
}

/// Whether a ring and a window of distances from the centre overlap, their ends included.
#[inline(always)]
pub(super) fn meets(ring: [u16; 2], [from, to]: [i32; 2]) -> bool {
    let [low, high] = ring.map(i32::from);
    // Neither difference is negative if they do.
    (high - from) | (to - low) >= 0
}

pub(super) struct Pipeline<'a> {
    screen: &'a CellScreen,
    filling: Box<Chunk>,
    /// Each with its next stage.
    waiting: VecDeque<(Box<Chunk>, usize)>,
    #[allow(clippy::vec_box)]
    spare: Vec<Box<Chunk>>,
    scored: Vec<Scored>,
    pub passes: Vec<Pass>,
    pub work: Work,
}

impl<'a> Pipeline<'a> {
    pub fn new(screen: &'a CellScreen) -> Self {
        Self {
            screen,
            filling: zeroed_box(),
            waiting: VecDeque::new(),
            spare: vec![],
            scored: vec![],
            passes: vec![],
            work: Work::default(),
        }
    }

    /// Pairs up to `VISITS_TOGETHER` visits with those of the `strips` whose rings they reach.
    #[inline]
    pub fn push(&mut self, strips: Range<usize>, visits: &[Visit], codes: &Codes) {
        assert!(visits.len() <= VISITS_TOGETHER, "a visit without a window would be lost");
        let mut windows = [[0; 2]; VISITS_TOGETHER];
        for (window, visit) in windows.iter_mut().zip(visits) {
            let reach = codes.reaches[usize::from(visit.query)];
            *window = [-reach, reach].map(|reach| i32::from(visit.distance) + reach);
        }
        for (strip, &ring) in strips.clone().zip(&self.screen.rings[strips]) {
            if self.filling.room() < visits.len() {
                self.turn(codes);
            }
            let reached = windows.iter().map(|&window| meets(ring, window));
            let queries = visits.iter().map(|visit| visit.query);
            self.filling.extend(strip as u32, queries.zip(reached));
        }
    }

    /// Takes every pair through to the end.
    pub fn drain(&mut self, codes: &Codes) {
        while self.filling.pair_count() > 0 || !self.waiting.is_empty() {
            self.turn(codes);
        }
    }

    /// Takes each waiting chunk one stage on, and then lets the one being filled wait.
    fn turn(&mut self, codes: &Codes) {
        for _ in 0..self.waiting.len() {
            let Some((mut chunk, stage)) = self.waiting.pop_front() else { break };
            if stage == self.screen.strips.stages() {
                self.report(&chunk, codes);
                chunk.clear();
            } else {
                let this = self.screen.strips.stage(stage);
                self.work.count_stage(chunk.pair_count(), chunk.strips().len(), this.groups);
                advance(level(), this, stage == 0, &codes.stages[stage], &mut chunk);
            }
            self.queue(chunk, stage + 1);
        }
        if self.filling.pair_count() > 0 {
            self.work.strips += self.filling.pair_count();
            let empty = self.spare.pop().unwrap_or_else(zeroed_box);
            let chunk = std::mem::replace(&mut self.filling, empty);
            self.queue(chunk, 0);
        }
    }

    /// Lets a chunk wait for `stage`, or after the last one for its row numbers, unless it is empty.
    fn queue(&mut self, chunk: Box<Chunk>, stage: usize) {
        if chunk.pair_count() == 0 {
            return self.spare.push(chunk);
        }
        let screen = self.screen;
        if stage < screen.strips.stages() {
            chunk.prefetch(screen.strips.stage(stage));
        } else {
            for &strip in chunk.strips() {
                prefetch(&screen.order[strip as usize * STRIP_ROWS..][..STRIP_ROWS], usize::MAX);
            }
        }
        self.waiting.push_back((chunk, stage));
    }

    /// Lists the rows of a chunk that have passed the last stage.
    fn report(&mut self, chunk: &Chunk, codes: &Codes) {
        let (screen, last) = (self.screen, self.screen.strips.stages() - 1);
        let groups = screen.strips.stage(last).groups;
        list_rows(level(), groups, &codes.stages[last], chunk, &mut self.scored);
        for Scored { query, score, position } in self.scored.drain(..) {
            let row = screen.order[position];
            let square = codes.square(query as usize, last, score).into();
            self.passes.extend((row != NO_ROW).then_some(Pass { query, row, position, square }));
        }
    }
}
