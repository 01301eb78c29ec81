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
use crate::kernel::strips::{Chunk, STRIP_ROWS, Scored, Windows, advance, list_rows, pair_up};
use crate::kernel::{level, prefetch};

/// Visits that are paired with a strip together, and so share one reading of it.
pub(super) const VISITS_TOGETHER: usize = Windows::CAPACITY;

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

pub(super) struct Pipeline<'a> {
    screen: &'a CellScreen,
    windows: Box<Windows>,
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
            windows: zeroed_box(),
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
    pub fn push(&mut self, mut strips: Range<usize>, visits: &[Visit], codes: &Codes) {
        self.windows.set(visits.iter().map(|visit| {
            let reach = codes.reaches[usize::from(visit.query)];
            (visit.query, [-reach, reach].map(|reach| i32::from(visit.distance) + reach))
        }));
        loop {
            let rings = &self.screen.rings[strips.clone()];
            strips.start += pair_up(level(), strips.start, rings, &self.windows, &mut self.filling);
            if strips.is_empty() {
                return;
            }
            self.turn(codes);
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
                self.work.groups += chunk.pair_count() * (this.groups + 2);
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
            for strip in chunk.strips() {
                prefetch(&screen.order[strip * STRIP_ROWS..][..STRIP_ROWS], usize::MAX);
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
